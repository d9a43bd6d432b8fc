"""The valid exponents of `pmse` and `rsqr`, and an Optuna search that stays inside them."""

from dataclasses import dataclass

import numpy as np
import optuna

from lrbench._utils import names

MAX_DISTANCE = 2.0
RANDOM_TRIALS = 6  # including the fixed first ones


@dataclass(frozen=True)
class Family:
    """Exponents lie above or below an excluded range, at a distance searched on a log scale."""

    letter: str
    loss: str
    excluded: tuple[float, float]
    min_distance: float
    default: float
    default_method: str
    advice: float

    def method(self, exponent: float) -> str:
        return names.spell(self.loss, {self.letter: exponent})

    def first_exponents(self) -> list[float]:
        """The default, the paper's advice, and the advice mirrored onto the other branch."""
        return [self.default, self.advice, sum(self.excluded) - self.advice]

    def parameters(self, exponent: float) -> dict[str, str | float]:
        low, high = self.excluded
        above = exponent > high
        distance = round(exponent - high if above else low - exponent, 9)
        return {"branch": "above" if above else "below", "distance": distance}

    def ask(self, study: optuna.Study, seed: int) -> tuple[optuna.Trial, float]:
        """The next trial and its exponent. Reseeding each time makes a resumed search the same."""
        finished = sum(trial.state.name in ("COMPLETE", "PRUNED") for trial in study.trials)
        trial_seed = int(np.random.SeedSequence([seed, finished]).generate_state(1)[0])
        study.sampler = optuna.samplers.TPESampler(n_startup_trials=RANDOM_TRIALS, seed=trial_seed)
        trial = study.ask()
        above = trial.suggest_categorical("branch", ["above", "below"]) == "above"
        distance = trial.suggest_float("distance", self.min_distance, MAX_DISTANCE, log=True)
        distance = float(f"{distance:.3g}")
        exponent = round(self.excluded[1] + distance if above else self.excluded[0] - distance, 9)
        trial.set_user_attr(self.letter, exponent)
        return trial, exponent

    def grid(self, task: str) -> list[float]:
        """The paper's scan."""
        if self.letter == "p":
            points = np.arange(-50, 76 if task == "jets" else 51) * 0.04
        else:
            points = np.concatenate([np.arange(-40, 41) * 0.05, np.arange(-23, 24, 2) * 0.002])
        low, high = self.excluded
        return [point for point in np.unique(points.round(9)).tolist() if not low <= point <= high]


FAMILIES = {
    "p": Family("p", "pmse", (0, 1), 0.01, default=2, default_method="mse-sigmoid", advice=1.25),
    "r": Family("r", "rsqr", (0, 0), 0.002, default=1, default_method="sqr-exp", advice=0.1),
}


def get_family(letter: str) -> Family:
    if letter not in FAMILIES:
        raise names.unknown("family", letter, FAMILIES)
    return FAMILIES[letter]
