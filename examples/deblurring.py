"""Undo a camera's shake by Wiener deconvolution, knowing only that scenes are mostly smooth."""

import numpy as np
from matplotlib import pyplot
from scipy import ndimage

import estimax as ex
from examples.common import save

SIZE, NOISE = 256, 0.005


def scene(rng):
    """Overlapping discs of all sizes, which have the statistics of a photograph."""
    image, (rows, columns) = np.full((SIZE, SIZE), 0.5), np.indices((SIZE, SIZE))
    for radius in np.sort(2.5 / np.sqrt(rng.uniform(0.003, 1, 500)))[::-1]:
        row, column = rng.uniform(0, SIZE, 2)
        image[np.hypot(rows - row, columns - column) < radius] = rng.random()
    return image


def main():
    rng = np.random.default_rng(0)
    sharp, kernel = scene(rng), np.eye(15) / 15
    blurred = ndimage.convolve(sharp, kernel, mode="wrap") + NOISE * rng.normal(size=sharp.shape)

    # Power falls as the square of frequency. Its level follows from the blurred image's variance.
    frequencies = np.fft.fftfreq(SIZE)
    shape = 1 / (frequencies[:, None] ** 2 + frequencies**2 + 0.02**2)
    passed = np.abs(np.fft.fft2(kernel, blurred.shape)) ** 2
    spectrum, mean = shape * blurred.var() / np.mean(shape * passed), blurred.mean()
    found = ex.wiener.deconvolve(
        blurred - mean, kernel, spectrum, NOISE**2, given="spectra"
    ).check()

    images = {"sharp": sharp, "blurred": blurred, "restored": found.mean + mean}
    errors = {name: np.sqrt(np.mean((image - sharp) ** 2)) for name, image in images.items()}
    expected = np.sqrt(found.error_variance.mean())
    print(f"RMS error {errors['blurred']:.3f} -> {errors['restored']:.3f}; expected {expected:.3f}")
    _, axes = pyplot.subplots(1, 3, figsize=(11, 4), layout="constrained")
    for ax, (name, image) in zip(axes, images.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set(title=name, xticks=[], yticks=[])
    save(axes, "deblurring")
    return errors["restored"] / errors["blurred"], errors["restored"] / expected


if __name__ == "__main__":
    main()
