"""The LSTM autoencoder of Du, Wang and Guo's section IV-A, trained in JAX."""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gridsentry.arrays import Floats
from gridsentry.errors import import_extra
from gridsentry.evaluate.agc.baselines import Scorer, from_the_history_on
from gridsentry.simulate.agc.run import AgcSimulation

WINDOW = 10
_UNITS = (6, 3, 3, 6)
_LEARNING_RATE = 1e-3
_BATCH = 128
# Every call has the same shape, so JAX compiles once.
_SCORED_AT_ONCE = 4096


@cache
def _network() -> tuple[Any, Any, Any]:
    """The optimiser, the compiled training step, and each window's mean squared error."""
    jax, optax = import_extra("jax", "baselines"), import_extra("optax", "baselines")
    jnp, optimiser = jax.numpy, optax.adam(_LEARNING_RATE)

    def lstm(layer: Any, inputs: Any) -> Any:
        def cell(carried: Any, now: Any) -> Any:
            gates = jnp.concatenate([now, carried[0]], axis=1) @ layer[:-1] + layer[-1]
            admit, forget, emit, news = jnp.split(gates, 4, axis=1)
            memory = jax.nn.sigmoid(forget + 1) * carried[1] + jax.nn.sigmoid(admit) * jnp.tanh(
                news
            )
            output = jax.nn.sigmoid(emit) * jnp.tanh(memory)
            return (output, memory), output

        rest = jnp.zeros((inputs.shape[1], layer.shape[1] // 4))
        return jax.lax.scan(cell, (rest, rest), inputs)[1]

    def errors(layers: Any, windows: Any) -> Any:
        scans = jnp.transpose(windows, (2, 0, 1))
        code = lstm(layers[1], lstm(layers[0], scans))[-1]
        decoded = lstm(layers[3], lstm(layers[2], jnp.broadcast_to(code, (WINDOW, *code.shape))))
        return jnp.mean((decoded @ layers[4][:-1] + layers[4][-1] - scans) ** 2, axis=(0, 2))

    def train(layers: Any, moments: Any, windows: Any) -> Any:
        slope = jax.grad(lambda trial: errors(trial, windows).mean())(layers)
        change, moments = optimiser.update(slope, moments)
        return optax.apply_updates(layers, change), moments

    return optimiser, jax.jit(train), jax.jit(errors)


def _first_layers(signals: int, random: np.random.Generator) -> list[Any]:
    """Glorot's weights, each with a last row of biases."""
    shapes = [(fed + units, 4 * units) for fed, units in pairwise((signals, *_UNITS))]
    return [
        np.vstack(
            [random.normal(0, np.sqrt(2 / sum(shape)), shape), np.zeros(shape[1])], dtype=np.float32
        )
        for shape in (*shapes, (_UNITS[-1], signals))
    ]


def lstm_autoencoder(clean: AgcSimulation, epochs: int, random: np.random.Generator) -> Scorer:
    """Trained on the history. The score is the error in rebuilding the last `WINDOW` scans."""
    optimiser, train, errors = _network()
    history = clean.deviations(clean.history)

    def windows(readings: Floats) -> Any:
        standard = (readings - history.mean(axis=0)) / history.std(axis=0)
        return sliding_window_view(standard.astype(np.float32), WINDOW, axis=0)

    examples, layers = windows(history), _first_layers(history.shape[1], random)
    moments, batches = optimiser.init(layers), len(examples) // _BATCH
    for _ in range(epochs):
        for batch in random.permutation(len(examples))[: batches * _BATCH].reshape(batches, -1):
            layers, moments = train(layers, moments, examples[batch])

    def scores(run: AgcSimulation) -> Floats:
        count = len(run.attacked.times)
        scored = windows(from_the_history_on(run))[-count:]
        blocks = np.arange(count + -count % _SCORED_AT_ONCE).reshape(-1, _SCORED_AT_ONCE) % count
        return np.concatenate([errors(layers, scored[rows]) for rows in blocks], dtype=float)[
            :count
        ]

    return scores
