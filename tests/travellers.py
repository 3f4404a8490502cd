"""An integrand that tells where it has been unpickled, and can kill the worker that runs it."""

import os
import sys

import cloudpickle
import numpy as np

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import the tests


class Traveller:
    def __init__(self, folder, deaths=0):
        self.folder, self.deaths, self.calls = folder, deaths, 0

    def __setstate__(self, state):
        vars(self).update(state)
        with (self.folder / "arrivals").open("a") as file:
            print(os.getpid(), file=file)

    def arrivals(self):
        return [int(line) for line in (self.folder / "arrivals").read_text().split()]

    def __call__(self, y):
        self.calls += 1
        if self.calls == 10:
            for death in range(self.deaths):
                try:
                    (self.folder / f"death-{death}").touch(exist_ok=False)
                except FileExistsError:
                    continue
                os._exit(1)
        return np.exp(y.prod(axis=1))


class Cargo:
    """An integrand with `megabytes` of ballast, so that sending it takes a while."""

    def __init__(self, megabytes):
        self.ballast = np.ones(megabytes * 125_000)

    def __call__(self, y):
        return np.exp(y.prod(axis=1)) * self.ballast[-1]
