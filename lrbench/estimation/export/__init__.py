"""Writes a model as an ONNX graph, which onnxruntime alone can run. It needs the `onnx` extra."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lrbench._utils import writing
from lrbench._version import VERSION
from lrbench.errors import FileWarning, InputError, require
from lrbench.estimation.model import RatioModel
from lrbench.tables.preprocessing.coding import CYCLES, STEPS

TOLERANCE = 1e-4
MAX_ROUNDING = 0.01
LARGE_LOG_RATIO = 10
PROBES = 3000
DRAWS = 3
OPSETS = {"": 17, "ai.onnx.ml": 3}
IR_VERSION = 8


def export(fitted: RatioModel, path: Path) -> float:
    """Write the graph if it agrees with the model, and return their largest difference."""
    onnx = require("onnx", extra="onnx")
    runtime = require("onnxruntime", extra="onnx")
    _check_range(fitted)
    model = _build(fitted)
    onnx.checker.check_model(model)
    content = model.SerializeToString()
    runtime.disable_telemetry_events()
    session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    # A row within rounding of a tree's cut may fall on either side. A fault shows in every draw.
    for seed in range(DRAWS):
        exact = _probes(fitted, fitted.description.keep_missing, seed)
        rows = exact.astype(np.float32)
        (exported,) = session.run(None, {"X": rows})
        gaps = _gaps(exported, fitted, rows.astype(float))
        if (gaps <= TOLERANCE).all():
            break
    rounding = np.quantile(_gaps(exported, fitted, exact), 0.95)
    if not (gaps <= TOLERANCE).all() or rounding > MAX_ROUNDING:
        worst = max(gaps.max(), rounding)
        raise InputError(
            f"the graph misses the model's log ratio by {worst:.2g} on some rows, so nothing is "
            "written. Its input is float32, which may be too coarse for a column with a large "
            "offset; subtract that with --define"
        )
    if rounding > TOLERANCE:
        message = f"rounding a row to float32 may move its log ratio by {rounding:.1g} or more"
        warnings.warn(message, FileWarning, stacklevel=3)
    with writing.atomic(path) as temporary:
        temporary.write_bytes(content)
    return float(max(gaps.max(), rounding))


def _gaps(exported: np.ndarray, fitted: RatioModel, rows: np.ndarray) -> np.ndarray:
    """Relative where a member's log ratio is so large that float32 cannot keep the tolerance."""
    values = fitted.by_member(fitted.coding.expand(rows))
    scale = np.maximum(1, np.abs(values).max(axis=0) / LARGE_LOG_RATIO)
    return np.abs(exported - values.mean(axis=0)) / scale


def _check_range(fitted: RatioModel) -> None:
    """Refuse fitted values that float32 turns into infinity, or into a zero that matters."""
    if fitted.uncertainty is None:
        return
    names = fitted.description.names
    single = np.finfo(np.float32)
    first = np.unique(fitted.coding.sources, return_index=True)[1]
    for column, quantiles in enumerate(fitted.uncertainty.waves.knots[first]):
        sizes = np.abs(quantiles)
        for value in quantiles[(sizes > single.max) | ((sizes > 0) & (sizes < single.tiny))]:
            exact = _probes(fitted, with_gaps=False, seed=0)[:100]
            rounded = exact.copy()
            exact[:, column] = value
            rounded[:, column] = 0
            moved = np.abs(fitted.log_ratio(exact) - fitted.log_ratio(rounded)).mean()
            if abs(value) > single.max or moved > MAX_ROUNDING:
                raise InputError(
                    f"the column {names[column]} has values like {value:.1g}, beyond "
                    "the range of the graph's float32 input, so nothing is written. Fit its "
                    "logarithm, or in other units, with --define"
                )


def _build(fitted: RatioModel) -> Any:
    from onnx import TensorProto, helper

    from lrbench.estimation.export import converters
    from lrbench.estimation.export.graph import Graph, Value

    graph = Graph()
    coding = fitted.coding
    members = list(fitted.members)
    description = fitted.description
    given = Value(graph, "X")
    is_missing = graph("IsNaN", given)
    marked = coding.level_codes
    # A missing category gets a code that no level has.
    fill = np.where(
        [bool(levels) for levels in coding.levels], -1, converters.as_input(coding.fill)
    )
    X = graph("Where", is_missing, fill, given.cast())[coding.sources[: len(marked)]]
    X = graph("Where", np.isnan(marked), X, X.flag("Equal", marked))
    for relation in coding.relations:
        rest = (given.cast()[relation.columns] - relation.centres) @ relation.factors[:, None]
        is_whole = is_missing.cast()[relation.columns].total().apply("Equal", 0)
        X = graph.join([X, graph("Where", is_whole, rest, 0)])
    for cycle in coding.cycles:
        length, start = CYCLES[cycle.name]
        passed = given.cast()[cycle.column] + start
        phase = passed - (passed / length).apply("Floor") * length
        phase = (phase * STEPS).apply("Round") / STEPS
        phase = phase.apply("Floor") if cycle.name == "weekday" else phase
        X = graph.join([X, graph("Where", is_missing[cycle.column], 0, phase)])
    if coding.gaps:
        X = graph.join([X, is_missing.cast()[coding.gaps]])
    if isinstance(members[0], converters.Blend):
        values = converters.blend_log_ratios(members, X)  # type: ignore[arg-type]
    else:
        values = [converters.log_ratio(member, X) for member in members]
    mean = graph.join(values).clip(-fitted.limit, fitted.limit).total() / len(values)
    graph("Squeeze", mean.cast(TensorProto.FLOAT), np.array([1]))
    graph.nodes[-1].output[0] = "log_ratio"

    inputs = [helper.make_tensor_value_info("X", TensorProto.FLOAT, ["rows", description.features])]
    outputs = [helper.make_tensor_value_info("log_ratio", TensorProto.FLOAT, ["rows"])]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "lrbench", inputs, outputs, graph.constants),
        opset_imports=[helper.make_opsetid(*opset) for opset in OPSETS.items()],
        ir_version=IR_VERSION,
        producer_name="lrbench",
        producer_version=VERSION,
    )
    levels = zip(description.names, coding.levels, strict=True)
    notes = {
        "columns": description.names,
        "categories": {name: names for name, names in levels if names},
    }
    helper.set_model_props(
        model, {k: json.dumps(v) for k, v in (notes | description.reading).items()}
    )
    return model


def _probes(fitted: RatioModel, with_gaps: bool, seed: int) -> np.ndarray:
    """Rows where the fitted ones lay, and some far beyond, with unseen levels and with gaps."""
    rng = np.random.default_rng(seed)
    coding = fitted.coding
    shape = (PROBES, len(coding.levels))
    first = np.unique(coding.sources, return_index=True)[1]
    spread = 10 ** rng.uniform(-2, 3, shape)  # for a model that does not know its columns' sizes
    if fitted.support:
        spread = np.where(fitted.support.size[1] > 0, fitted.support.size[1], 1)[first]
    reach = np.where(rng.random(shape) < 0.02, 10 ** rng.uniform(0, 6, shape), 1)
    rows = coding.fill + spread * reach * rng.normal(size=shape)
    if fitted.support:  # related columns stay near each other, as in the fit
        spreads = fitted.support.size[1, len(coding.level_codes) :]
        pairs = zip(coding.relations, spreads, strict=False)
        for relation, rest in sorted(
            pairs, key=lambda pair: coding.columns.index(pair[0].columns[0])
        ):
            wanted = rest * rng.normal(size=PROBES)
            rows[:, relation.columns[0]] += wanted - relation.remainder(rows)
    timed = {cycle.column for cycle in coding.cycles if cycle.name == "time of day"}
    for dated in {cycle.column for cycle in coding.cycles} - timed:
        rows[:, dated] = rows[:, dated].round()
    for column, levels in zip(rows.T, coding.levels, strict=True):
        if levels:
            column[:] = rng.integers(-1, len(levels), PROBES)
    rows[(rng.random(shape) < 0.1) & with_gaps] = np.nan
    return rows.clip(-1e30, 1e30)
