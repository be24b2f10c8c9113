"""Large linear-Gaussian models, as configs and for statsmodels."""

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother


def seasonal(period, start=1000, level_sd=0.3, season_sd=0.1, reading_sd=1):
    """A level and a season: `period` linked states."""
    return f"""
    init level ~ normal(0, {start}); state level ~ normal(prev(level), {level_sd})
    let e ~ normal(0, {season_sd})
    init s[{period - 1}] ~ normal(0, {start}); state s = concat(e - sum(prev(s)), prev(s)[:-1])
    observe y ~ normal(level + s[0], {reading_sd})
    """


class LargeModel:
    """x' = F x + G e, y = H x + noise, with random matrices. F has this `density` and `radius`."""

    def __init__(self, states, sources, channels, density=1.0, radius=0.98, correlated=False):
        self._random = random = np.random.default_rng([states, sources, channels])

        def sparse(*shape):
            return random.normal(size=shape) * (random.random(shape) < density)

        self.states, self.noise = states, sparse(states, sources)
        self.transition = sparse(states, states) + np.eye(states, k=-1)
        self.transition *= radius / abs(np.linalg.eigvals(self.transition)).max()
        self.design = sparse(channels, states)
        sds = random.uniform(0.5, 2, channels)
        self.reading_covariance = np.diag(sds**2) + 0.4 * correlated
        matrices = {"F": self.transition, "G": self.noise, "H": self.design}
        matrices["R"] = self.reading_covariance if correlated else sds
        lines = [
            f"param {name} = zeros({', '.join(map(str, x.shape))})" for name, x in matrices.items()
        ]
        lines += [
            f"init x[{states}] ~ normal(1, 3); let e[{sources}] ~ normal(0, 1)",
            "state x = F @ prev(x) + G @ e",
            f"observe y ~ {'mvnormal' if correlated else 'normal'}(H @ x, R)",
        ]
        params = {name: matrix.tolist() for name, matrix in matrices.items()}
        self.config = {"source": "\n".join(lines), "params": params}

    def readings(self, count, missing=0.0):
        readings = 3 * self._random.normal(size=(count, len(self.design)))
        readings[self._random.random(readings.shape) < missing] = np.nan
        return readings

    @staticmethod
    def observations(readings):
        return [{"y": [None if np.isnan(y) else y for y in row]} for row in readings.tolist()]

    def twin(self, readings, **options):
        model = KalmanSmoother(len(self.design), self.states, self.states, **options)
        model.bind(np.ascontiguousarray(readings))
        model["design"], model["obs_cov"] = self.design, self.reading_covariance
        model["transition"], model["selection"] = self.transition, np.eye(self.states)
        model["state_cov"] = self.noise @ self.noise.T
        model.initialize_known(np.ones(self.states), 9 * np.eye(self.states))
        return model

    def smooth(self, readings):
        return self.twin(readings, tolerance=0).smooth()
