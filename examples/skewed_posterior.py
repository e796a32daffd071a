"""The mean, median and mode of a skewed posterior: a rate, from one waiting time."""

import estimax as ex
from examples.common import save


def main():
    posterior = ex.bayes.posterior(
        lambda p: ex.Exponential(p["rate"]), {"rate": ex.Exponential(1.0)}, 1.0
    )
    print(posterior)
    save(ex.plot.posterior(posterior), "skewed_posterior")
    return posterior


if __name__ == "__main__":
    main()
