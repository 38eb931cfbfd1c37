"""The functions whose fingerprints and results are in format_1/own-*.zip. Changing their code breaks those tests."""

import math

import covercube as cc


def shifted_exponential(rng, theta, n):
    return theta + rng.exponential(size=n)


def with_imported_helper(rng, theta, n):
    from stored_helper import noise

    return theta + noise(rng, n)


def smallest(sample):
    return sample.data.min()


def spread(sample):
    return sample.data.max() - sample.data.min()


def pivot(sample):
    return sample.data.min() + math.log(1 - sample.level) / sample.n, sample.data.min()


def coin(sample):
    return sample.rng.random()


@cc.vectorised
def first_response(sample):
    return 1 / (1 + sample["y"][:, 0] ** 2)
