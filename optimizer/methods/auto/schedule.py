"""Climbs and populations take turns.

    climb from the start, until it stalls
    forever:
        run a population twice as large as the last, until its discrete variables have settled
        climb from its best point, with the covariance that it has learnt

The first population is centred on the first climb's result, and the later ones anywhere. A
candidate whose value is remembered costs no evaluation.
"""

import math
from typing import NamedTuple

import numpy as np

from optimizer.domain import Domain, Floats, Record, Start, record, restart_box
from optimizer.engine import linalg, protocol
from optimizer.engine.encoding import copy
from optimizer.engine.jit import implements, inlined
from optimizer.engine.random import Rng, uniform
from optimizer.methods.auto import climb, memory, population
from optimizer.options import Options
from optimizer.stops import Stop

MOST_REPEATS = 100  # in a row, before a phase is taken to have nothing new to offer


class Auto(NamedTuple):
    v: Record
    climb: climb.Climb
    population: population.Population
    memory: memory.Memory
    candidate: Floats  # made in advance, since it may take several tries to find a new one
    restart_low: Floats  # the box in which populations start
    restart_high: Floats


def begin(domain: Domain, start: Start, options: Options) -> Auto:
    first = climb.begin(domain, start, options)
    v = record(
        populations=options["without"] != "populations",
        polish=options["without"] != "polish",
        started=False,
        climbing=True,
        restarts=0,
    )
    return Auto(
        v,
        first,
        population.begin(domain, first.es.spread, options),
        memory.begin(domain, options["skip_repeats"]),
        np.zeros(domain.size),
        *restart_box(domain, start),
    )


@implements(protocol.propose, Auto)
def propose(s: Auto, domain: Domain, rng: Rng, point: Floats) -> None:
    while not s.v.started:  # only the user's own start can be a repeat here
        climb.propose(s.climb, domain, rng, s.candidate)
        s.v.started = math.isnan(memory.recall(s.memory, s.candidate)) or memory.used_up(s.memory)
    copy(s.candidate, point)


@implements(protocol.adopt, Auto)
def adopt(s: Auto, domain: Domain, point: Floats, f: float) -> None:
    copy(point, s.candidate)
    memory.recall(s.memory, s.candidate)
    memory.remember(s.memory, f)
    climb.restart(s.climb, domain, s.candidate, f, s.climb.es.v.sigma)


@implements(protocol.learn, Auto)
def learn(s: Auto, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    memory.remember(s.memory, f)
    if memory.used_up(s.memory):
        return Stop.EXHAUSTED
    for repeats in range(2 * MOST_REPEATS):
        if s.v.climbing:
            done = climb.learn(s.climb, domain, s.candidate, f, repeats > 0)
        else:
            done = population.learn(s.population, domain, s.candidate, f)
        if done or repeats == MOST_REPEATS:
            _next_phase(s, domain, rng)
        if s.v.climbing:
            climb.propose(s.climb, domain, rng, s.candidate)
        else:
            population.propose(s.population, domain, rng, s.candidate)
        f = memory.recall(s.memory, s.candidate)
        if math.isnan(f):
            return Stop.RUNNING
    # Two phases found nothing new, so most of the space is known.
    memory.draw_new(s.memory, domain, rng, s.candidate)
    _climb_afresh(s, domain)
    return Stop.RUNNING


@inlined
def _next_phase(s: Auto, domain: Domain, rng: Rng) -> None:
    v, found = s.v, s.population
    if not v.climbing and v.polish:
        population.hand_over(found, domain, s.climb.es.factor)
        climb.restart(s.climb, domain, found.best, found.v.best_f, 1.0)
        v.climbing = True
        return
    for j in range(domain.normal):
        s.candidate[j] = s.restart_low[j] + uniform(rng) * (s.restart_high[j] - s.restart_low[j])
    if not v.populations:
        _climb_afresh(s, domain)
        return
    if v.restarts == 0:
        copy(s.climb.es.mean, s.candidate)
    population.restart(found, domain, s.candidate, v.restarts)
    v.climbing = False
    v.restarts += 1


@inlined
def _climb_afresh(s: Auto, domain: Domain) -> None:
    linalg.set_identity(s.climb.es.factor, domain.normal, 1.0)
    climb.restart(s.climb, domain, s.candidate, math.nan, 1.0)
    s.v.climbing = True


@implements(protocol.describe, Auto)
def describe(s: Auto, domain: Domain, mean: Floats, std: Floats) -> tuple[float, float]:
    if s.v.climbing:
        return protocol.describe(s.climb.es, domain, mean, std)
    return population.describe(s.population, domain, mean, std)
