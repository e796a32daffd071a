"""Learn a constant-velocity model's noise from irregular GNSS fixes, and test it on later ones."""

import numpy as np

import estimax as ex
from examples.common import save
from examples.drives import folder_argument, load


def main(folder=None):
    t, fixes = load(folder)["gnss"]
    later = np.arange(len(t)) >= 2 * len(t) // 3
    model = ex.models.constant_velocity(t, 2)
    fit = ex.kalman.learn_noise(
        model, np.where(later[:, None], np.nan, fixes), Q="scale", R="scale"
    ).check()
    print(
        f"{len(t)} fixes, {np.diff(t).min():.2f} to {np.diff(t).max():.2f} s apart", fit, sep="\n"
    )
    print("\nPredicting each fix of the last third:")
    scores = {}
    for factor in (0.01, 1, 100):
        filtered = ex.kalman.filter(fit.model.replace(Q=factor * fit.model.Q), fixes)
        error = np.sqrt((filtered.innovation[later] ** 2).sum(1).mean())
        scores[factor] = error, filtered.log_likelihoods[later].mean()
        print(
            f"Q × {factor:<5} RMS error {error:7.3f} m   mean log-density {scores[factor][1]:8.2f}"
        )
    save(ex.plot.innovations(ex.kalman.filter(fit.model, fixes)), "gnss_noise")
    return scores


if __name__ == "__main__":
    main(folder_argument(__doc__))
