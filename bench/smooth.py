"""Tunes the rounds of `smooth` with Optuna, on draws that no table uses.

    python -m bench.smooth tune

Each round is searched in turn while the others stay, so that a trial trains just one. A trial's
score is the mean log MAE of the whole recipe, with its choice by the validation loss.
The rounds for few rows are not part of this search.
"""

import sys
from dataclasses import replace
from itertools import product

import numpy as np
import optuna

from lrbench._utils.threads import one_thread
from lrbench.benchmark.results.published import NINE_TASKS
from lrbench.benchmark.studies.params import SEARCH_SEED_OFFSET
from lrbench.benchmark.tasks import get_task
from lrbench.benchmark.tasks.datasets import draw_dataset
from lrbench.methods.learners import get_learner
from lrbench.methods.learners.smooth import Attempt, Trainer, choose
from lrbench.methods.recipe import MARGIN, ROUNDS, Round

SIZES = (10**6, 10**6, 10**4)
TRIALS = (14, 9, 5)  # of each round; the later ones cost more
REACH = {"rate": 3, "sharpness": 3, "decay": 10}  # the factor by which a setting may move
MARGINS = (0, 0.5, 1, 1.5, 2, 3)


class Draw:
    """One dataset, and the rounds that have been trained on it."""

    def __init__(self, task: str, samples: int, seed: int) -> None:
        self.dataset = draw_dataset(get_task(task), samples, seed)
        self.trainer = Trainer(get_learner("smooth"), *self.dataset.split())
        self.seed = seed
        self.attempts: dict[Round, Attempt] = {}

    def attempt(self, settings: Round) -> Attempt:
        if settings not in self.attempts:
            self.attempts[settings] = self.trainer.attempt(
                settings, np.random.default_rng(self.seed)
            )
        return self.attempts[settings]

    def log_mae(self, rounds: list[Round], margin: float) -> float:
        network = choose(map(self.attempt, rounds), margin)
        ratio = np.exp(network.log_ratio(self.dataset.test_X))
        return float(np.log(np.abs(ratio - np.exp(self.dataset.truth)).mean()))


def score(draws: list[Draw], rounds: list[Round], margin: float = MARGIN) -> float:
    return float(np.mean([draw.log_mae(rounds, margin) for draw in draws]))


def tune_round(draws: list[Draw], rounds: list[Round], number: int) -> Round:
    start = {name: getattr(rounds[number], name) for name in REACH}

    def objective(trial: optuna.Trial) -> float:
        values = {
            name: float(f"{trial.suggest_float(name, value / reach, value * reach, log=True):.2g}")
            for (name, value), reach in zip(start.items(), REACH.values(), strict=True)
        }
        tried = list(rounds)
        tried[number] = replace(rounds[number], **values)
        trial.set_user_attr("values", values)
        return score(draws, tried)

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0, n_startup_trials=5))
    study.enqueue_trial(start)
    study.optimize(objective, n_trials=TRIALS[number])
    return replace(rounds[number], **study.best_trial.user_attrs["values"])


def tune() -> None:
    cases = enumerate(product(NINE_TASKS, SIZES), start=SEARCH_SEED_OFFSET)
    draws = [Draw(task, samples, seed) for seed, (task, samples) in cases]
    rounds = list(ROUNDS)
    for number in range(len(rounds)):
        rounds[number] = tune_round(draws, rounds, number)
        print(rounds[number], flush=True)
    for margin in MARGINS:
        print(f"margin {margin}: geometric mean MAE {np.exp(score(draws, rounds, margin)):.5f}")


if __name__ == "__main__":
    with one_thread():
        {"tune": tune}[sys.argv[1]]()
