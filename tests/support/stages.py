"""Runs arrays through a pipeline."""

import numpy as np

from pipelines.catalog import stage_class
from pipelines.pipeline import Pipeline, Plan
from pipelines.signals import Block, Gap
from pipelines.stage import Context
from pipelines.wearer import Wearer


def plan(*stages, **settings):
    """`plan("beats", "hrv", beats={"detector": "wqrs"})`; with no names, the default stages."""
    models = {name: stage_class(name).Settings(**values) for name, values in settings.items()}
    return Plan(stages, models) if stages else Plan(settings=models)


def cut(stream, counts, chunk, gaps=()):
    """Blocks of `chunk` samples, with a gap in place of each `(first, length)`."""
    counts = np.asarray(counts).round().astype(np.int32).reshape(len(counts), -1)
    position = 0
    for first, length in [*gaps, (len(counts), 0)]:
        for start in range(position, first, chunk):
            yield Block(stream.name, start, counts[start : min(start + chunk, first)])
        if length:
            yield Gap(stream.name, first, length, "lost")
        position = first + length


def run(the_plan, stream, counts, chunk=4096, gaps=(), wearer=None, memory=None):
    pipeline = Pipeline(the_plan, Context((stream,), wearer or Wearer(), memory or {}))
    found = [f for piece in cut(stream, counts, chunk, gaps) for f in pipeline.feed([piece])]
    return found + pipeline.finish()


def only(kind, findings):
    return [finding for finding in findings if isinstance(finding, kind)]
