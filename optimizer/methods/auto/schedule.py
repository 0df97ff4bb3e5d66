"""Climbs, populations and jumps take turns.

    climb from the start, until it stalls
    forever:
        run a population twice as large as the last, until its discrete variables have settled
        climb from its best point, with the covariance that it has learnt
        jump from the best point of all; if that pays, climb from there and jump again

The first population is centred on the first climb's result, and the later ones anywhere. Once a
climb has crawled, populations run until they converge. A candidate whose value is remembered costs no evaluation.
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
from optimizer.engine.ranking import INFEASIBLE
from optimizer.methods import elitist
from optimizer.methods.auto import climb, jumps, memory, population
from optimizer.options import Options
from optimizer.spaces.domain import Domain, Start, restart_box
from optimizer.stops import Stop

AFTER_JUMPS = 0.03  # a climb's first steps, in spreads
MOST_REPEATS = 100  # in a row, before a phase is taken to have nothing new to offer


@struct
class Auto:
    climb: climb.Climb
    population: population.Population
    jumps: jumps.Jumps
    memory: memory.Memory
    centre: Floats  # of the next restart
    restart_low: Floats  # the box in which populations start
    restart_high: Floats
    populations: bool
    polish: bool
    wants_jumps: bool
    climbing: bool = True
    jumping: bool = False  # after a climb, which `climbing` still stands for
    restarts: int = 0
    phase: int = 0  # counts climbs, populations and rounds of jumps


def begin(domain: Domain, start: Start, options: Options) -> Auto:
    first = climb.begin(domain, start, options)
    low, high = restart_box(domain, start)
    return Auto(
        climb=first,
        population=population.begin(domain, first.es.spread, options),
        jumps=jumps.begin(domain, first.es.spread),
        memory=memory.begin(domain, options["skip_repeats"]),
        centre=np.zeros(domain.size),
        restart_low=low,
        restart_high=high,
        populations=options["without"] != "populations",
        polish=options["without"] != "polish",
        wants_jumps=options["without"] != "jumps",
    )


@compiled
def propose(s: Auto, domain: Domain, rng: Rng, point: Floats) -> None:
    for repeats in range(1, 2 * MOST_REPEATS):
        if s.jumping:
            jumps.propose(s.jumps, domain, rng, point)
        elif s.climbing:
            climb.propose(s.climb, domain, rng, point)
        else:
            population.propose(s.population, domain, rng, point)
        f = memory.recall(s.memory, domain, point)
        if math.isnan(f) or memory.used_up(s.memory):
            return
        _take(s, domain, rng, point, f, repeats)
    # Two phases found nothing new, so most of the space is known.
    memory.draw_new(s.memory, domain, rng, s.climb.es.spread, point)
    _climb_afresh(s, domain, point)


@compiled
def adopt(s: Auto, domain: Domain, point: Floats, f: float) -> None:
    memory.recall(s.memory, domain, point)
    memory.remember(s.memory, f)
    if s.jumping:
        jumps.learn(s.jumps, point, f)
    elif s.climbing:
        climb.move_to(s.climb, domain, point, f)
    else:
        _polish(s, domain, point, f)


@compiled
def learn(s: Auto, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    memory.remember(s.memory, f)
    if memory.used_up(s.memory):
        return Stop.EXHAUSTED
    _take(s, domain, rng, point, f, 0)
    return Stop.RUNNING


@compiled
def _take(s: Auto, domain: Domain, rng: Rng, point: Floats, f: float, repeats: int) -> None:
    if s.jumping:
        done = jumps.learn(s.jumps, point, f)
    elif s.climbing:
        done = climb.learn(s.climb, domain, point, f, repeats > 0)
    else:
        done = population.learn(s.population, domain, point, f)
        if s.restarts > 1 and population.is_lost(s.population) and s.jumps.best_f < INFEASIBLE:
            population.retreat(s.population, domain, s.jumps.best)
    if done or repeats == MOST_REPEATS:
        next_phase(s, domain, rng)


@compiled
def next_phase(s: Auto, domain: Domain, rng: Rng) -> None:
    if s.climbing:
        jumps.note(s.jumps, s.climb.es.mean, s.climb.es.f_mean)
        s.population.polish &= not s.climb.crawl.is_seen
    if s.jumping and s.jumps.has_gained:
        linalg.set_identity(s.climb.es.factor, domain.normal, AFTER_JUMPS)
        _climb(s, domain, s.jumps.best, s.jumps.best_f)
    elif s.climbing and not s.jumping and s.phase > 0 and s.wants_jumps and s.jumps.best_f < math.inf:
        jumps.restart(s.jumps, s.population.doublings)
        s.jumping = True
        s.phase += 1
    elif not s.climbing and s.polish:
        _polish(s, domain, s.population.best, s.population.best_f)
    else:
        _restart(s, domain, rng)


@compiled
def _restart(s: Auto, domain: Domain, rng: Rng) -> None:
    for j in range(domain.normal):
        s.centre[j] = s.restart_low[j] + uniform(rng) * (s.restart_high[j] - s.restart_low[j])
    if not s.populations:
        _climb_afresh(s, domain, s.centre)
        return
    if s.restarts == 0:
        copy(s.climb.es.mean, s.centre)
    population.restart(s.population, domain, s.centre, s.restarts)
    s.climbing = s.jumping = False
    s.restarts += 1
    s.phase += 1


@compiled
def _polish(s: Auto, domain: Domain, point: Floats, f: float) -> None:
    population.hand_over(s.population, domain, s.climb.es.factor)
    _climb(s, domain, point, f)


@compiled
def _climb_afresh(s: Auto, domain: Domain, point: Floats) -> None:
    linalg.set_identity(s.climb.es.factor, domain.normal, 1.0)
    _climb(s, domain, point, math.nan)


@compiled
def _climb(s: Auto, domain: Domain, point: Floats, f: float) -> None:
    climb.restart(s.climb, domain, point, f)
    s.climbing, s.jumping = True, False
    s.phase += 1


@compiled
def describe(s: Auto, domain: Domain, out: Distribution) -> None:
    if s.climbing:
        elitist.describe(s.climb.es, domain, out)
    else:
        population.describe(s.population, domain, out)


def root_of_covariance(s: Auto, domain: Domain) -> Matrix:
    return s.climb.es.factor if s.climbing else s.population.factor[:, np.argsort(s.population.order)]
