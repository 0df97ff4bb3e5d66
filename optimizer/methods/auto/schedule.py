"""Climbs and populations take turns.

    climb from the start, until it stalls
    forever:
        run a population twice as large as the last, until its discrete variables have settled
        climb from its best point, with the covariance that it has learnt

The first population is centred on the first climb's result, and the later ones anywhere. A
candidate whose value is remembered costs no evaluation.
"""

import math

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine import linalg
from optimizer.engine.encoding import copy
from optimizer.engine.protocol import Distribution
from optimizer.engine.random import Rng, uniform
from optimizer.methods import elitist
from optimizer.methods.auto import climb, memory, population
from optimizer.options import Options
from optimizer.spaces.domain import Domain, Start, restart_box
from optimizer.stops import Stop

MOST_REPEATS = 100  # in a row, before a phase is taken to have nothing new to offer


@struct
class Auto:
    climb: climb.Climb
    population: population.Population
    memory: memory.Memory
    candidate: Floats  # made in advance, since it may take several tries to find a new one
    restart_low: Floats  # the box in which populations start
    restart_high: Floats
    populations: bool
    polish: bool
    started: bool = False
    climbing: bool = True
    restarts: int = 0


def begin(domain: Domain, start: Start, options: Options) -> Auto:
    first = climb.begin(domain, start, options)
    low, high = restart_box(domain, start)
    return Auto(
        climb=first,
        population=population.begin(domain, first.es.spread, options),
        memory=memory.begin(domain, options["skip_repeats"]),
        candidate=np.zeros(domain.size),
        restart_low=low,
        restart_high=high,
        populations=options["without"] != "populations",
        polish=options["without"] != "polish",
    )


@compiled
def propose(s: Auto, domain: Domain, rng: Rng, point: Floats) -> None:
    while not s.started:  # only the user's own start can be a repeat here
        climb.propose(s.climb, domain, rng, s.candidate)
        s.started = math.isnan(memory.recall(s.memory, s.candidate)) or memory.used_up(s.memory)
    copy(s.candidate, point)


@compiled
def adopt(s: Auto, domain: Domain, point: Floats, f: float) -> None:
    copy(point, s.candidate)
    memory.recall(s.memory, s.candidate)
    memory.remember(s.memory, f)
    climb.restart(s.climb, domain, s.candidate, f, s.climb.es.sigma)


@compiled
def learn(s: Auto, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    memory.remember(s.memory, f)
    if memory.used_up(s.memory):
        return Stop.EXHAUSTED
    for repeats in range(2 * MOST_REPEATS):
        if s.climbing:
            done = climb.learn(s.climb, domain, s.candidate, f, repeats > 0)
        else:
            done = population.learn(s.population, domain, s.candidate, f)
        if done or repeats == MOST_REPEATS:
            _next_phase(s, domain, rng)
        if s.climbing:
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


@compiled
def _next_phase(s: Auto, domain: Domain, rng: Rng) -> None:
    found = s.population
    if not s.climbing and s.polish:
        population.hand_over(found, domain, s.climb.es.factor)
        climb.restart(s.climb, domain, found.best, found.best_f, 1.0)
        s.climbing = True
        return
    for j in range(domain.normal):
        s.candidate[j] = s.restart_low[j] + uniform(rng) * (s.restart_high[j] - s.restart_low[j])
    if not s.populations:
        _climb_afresh(s, domain)
        return
    if s.restarts == 0:
        copy(s.climb.es.mean, s.candidate)
    population.restart(found, domain, s.candidate, s.restarts)
    s.climbing = False
    s.restarts += 1


@compiled
def _climb_afresh(s: Auto, domain: Domain) -> None:
    linalg.set_identity(s.climb.es.factor, domain.normal, 1.0)
    climb.restart(s.climb, domain, s.candidate, math.nan, 1.0)
    s.climbing = True


@compiled
def describe(s: Auto, domain: Domain, out: Distribution) -> None:
    if s.climbing:
        elitist.describe(s.climb.es, domain, out)
    else:
        population.describe(s.population, domain, out)


def root_of_covariance(s: Auto, domain: Domain) -> Matrix:
    return s.climb.es.factor if s.climbing else s.population.factor[:, np.argsort(s.population.order)]
