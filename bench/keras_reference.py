"""The paper's classifier in Keras, on our rows.

`python -m bench.keras_reference TASK MODELS [METHOD]`, with `bce-sigmoid` or `mlc-square`.
It shares no training code with lrbench, so it tells a bug of ours from a property of the protocol.
"""

import os
import sys
from typing import Any

import numpy as np
from scipy.stats import sem

from lrbench.benchmark.tasks import get_task
from lrbench.benchmark.tasks.datasets import Dataset, draw_dataset


def import_keras() -> Any:
    """Keras on one thread. It is no dependency of ours: `pip install tensorflow-cpu`."""
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    import keras
    import tensorflow as tf

    tf.config.threading.set_intra_op_parallelism_threads(1)
    tf.config.threading.set_inter_op_parallelism_threads(1)
    return keras


def classifier(keras: Any, dimension: int, method: str = "bce-sigmoid") -> Any:
    def mlc(y: Any, f: Any) -> Any:
        return -(y * keras.ops.log(f) + (1 - y) * (1 - f))

    link, loss = {
        "bce-sigmoid": ("sigmoid", "binary_crossentropy"),
        "mlc-square": (lambda z: keras.ops.square(z + 1e-7), mlc),
    }[method]
    layers = [keras.layers.Input((dimension,))]
    for width in (64, 128, 64):
        layers += [keras.layers.Dense(width, "relu"), keras.layers.Dropout(0.1)]
    network = keras.Sequential([*layers, keras.layers.Dense(1, link)])
    network.compile("adam", loss)
    return network


def member_mae(keras: Any, dataset: Dataset, method: str, seed: int) -> float:
    training, validation = dataset.split()
    mean, spread, batch = training.X.mean(0), training.X.std(0), len(dataset.y) // 10
    keras.utils.set_random_seed(seed)
    network = classifier(keras, len(mean), method)
    network.fit(
        (training.X - mean) / spread,
        training.y.astype(np.float32),
        batch,
        epochs=100,
        validation_data=((validation.X - mean) / spread, validation.y.astype(np.float32)),
        callbacks=[keras.callbacks.EarlyStopping(patience=10, restore_best_weights=True)],
        verbose=0,
    )
    f = network.predict((dataset.test_X - mean) / spread, batch, verbose=0)[:, 0].astype(float)
    ratio = f / (1 - f) if method == "bce-sigmoid" else f
    return float(np.abs(ratio - np.exp(dataset.truth)).mean())


def main(task: str, models: int, method: str = "bce-sigmoid") -> None:
    keras, dataset = import_keras(), draw_dataset(get_task(task), 1_000_000, seed=0)
    maes = []
    for seed in range(models):
        maes.append(member_mae(keras, dataset, method, seed))
        print(f"member {seed}: MAE {maes[-1]:.4g}", flush=True)
    if models > 1:
        print(f"{task}: MAE {np.mean(maes):.4g} ± {sem(maes):.2g}")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), *sys.argv[3:])
