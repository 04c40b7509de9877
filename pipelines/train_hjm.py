"""Train the HJM swaption predictor. Takes the flags of `pemc train`."""

import sys

import pemc_ray as pemc


def pipeline(training: pemc.Training) -> pemc.Model:
    # Actors simulate forward curves and swaption payoffs, at θ drawn from the training ranges.
    blocks = training.simulate()
    # Ray Data shards the blocks among the Train workers, and Ray Train fits the network.
    fitted = training.fit(blocks)
    # We validate it on θ that it has never seen, and publish it to the store.
    model = training.validate(fitted)
    return training.publish(model)


if __name__ == "__main__":
    pemc.main(["train", "hjm-swaption", *sys.argv[1:]], pipeline=pipeline)
