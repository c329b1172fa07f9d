"""Find the excitations that respond to the nodes, such as a valve under control.

A node also predicts an input that is logged with noise, or that shares a cause with it. What marks
a controller is that it acts against the plant, so most of the evidence needs that sign too. The
rules that combine the tests are our own heuristics.
"""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from functools import cached_property
from itertools import islice

import attrs
import numpy as np

from dynnet.data.causality import CLEAR, DETERMINISTIC, LAGS, LEAST_FEEDBACK_SHARE, explained_share
from dynnet.data.dataset import Dataset
from dynnet.data.lagged import Lagged, complete_rows
from dynnet.data.stuck.readings import FEWEST_LEVELS
from dynnet.data.stuck.spells import clock
from dynnet.identification.inputs import directions
from dynnet.identification.inputs.directions import SIGNIFICANT, Law, Signs
from dynnet.identification.inputs.loops import Loop
from dynnet.identification.inputs.thermostat import is_thermostat
from dynnet.model.description import Model
from dynnet.model.edges import Edge, Known
from dynnet.numerics.rounding import rounding_variance

# Limits for each excitation: the nearest nodes that are tested on the dense and the sparse route,
# and the other excitations in the regressions. They keep the time linear in the number of nodes.
_MOST_NODES, _MOST_LOCAL_NODES, _MOST_OTHERS = 30, 4, 8
# Above this `explained_share`, feedback is accepted whatever its sign: a river's level and a well
# beside it, without any controller, reach 0.75.
_OVERWHELMING = 0.9
# Bounds on `Law.left`. Below the first, the law fits closely. The second caps what rounding may
# leave of a pure gain. Below the third, any law is too exact to be a plant.
_CLOSE, _ROUNDED, _EXACT_LAW = 0.1, 1e-2, 1e-6
# Bounds on `Law.growth`, which is 0 for integral action and 1 for a plain gain. Below the
# second the plant would be a lead, which is rarer than the inverse of a PI controller.
_INTEGRAL, _LEAD, _STATIC = 0.2, 0.8, 1.1
# Bound on `simulation_error`. A controller cancels noise, so even the true plant may add to the
# error of a simulation, but a plant of the wrong sign more than doubles it.
_MOST_REJECTION = 2.0
# Share of the direct term's t statistic that must remain when the other excitations are left out of
# the regression. A controller sees only the node as logged.
_LEAST_PLAIN = 1 / 3
# A loop is informative if N times `own_share` exceeds the first: the plant's relative error is
# about one over the root of that product, so 7%. It also is if the share exceeds the second, since
# a short record is then no worse than in open loop.
_LEAST_OWN_SAMPLES, _AMPLE_SHARE = 200, 0.3


class _Verdict(IntEnum):
    NONE, POSSIBLE, LIKELY, CLEAR = range(4)


def find_loops(model: Model, experiments: Sequence[Dataset], locally: bool) -> list[Loop]:
    """Each excitation is tested against the nodes that it reaches or, `locally`, the nearest."""
    room = complete_rows(experiments, LAGS) // (directions.ROWS_PER_REGRESSOR * LAGS) - 2
    if room < 0:
        return []
    children: dict[str, list[str]] = {}
    parents: dict[str, list[str]] = {}
    for source, target in (*model.R, *model.G):
        children.setdefault(source, []).append(target)
        parents.setdefault(target, []).append(source)
    measured, excitations = set(model.measured), set(model.excitations)
    loops = []
    for name in model.excitations:
        reached = filter(measured.__contains__, _breadth_first([name], children))
        nodes = list(islice(reached, _MOST_LOCAL_NODES if locally else _MOST_NODES))
        upstream = islice(_breadth_first(nodes, parents), _MOST_NODES + _MOST_OTHERS)
        others = [one for one in upstream if one in excitations and one != name]
        edges = {node: model.R[name, node] for node in children[name]}
        suspect = _Excitation(experiments, name, edges, nodes, others[: min(room, _MOST_OTHERS)])
        if loop := suspect.loop(model):
            loops.append(loop)
    return loops


def _breadth_first(starts: Sequence[str], links: Mapping[str, Sequence[str]]) -> Iterator[str]:
    seen, queue = set(starts), deque(starts)
    while queue:
        for name in links.get(queue.popleft(), ()):
            if name not in seen:
                seen.add(name)
                queue.append(name)
                yield name


@attrs.frozen(eq=False, slots=False)
class _Excitation:
    """One excitation, its `edges` by target, the `nodes` it reaches, and their `others` inputs."""

    experiments: Sequence[Dataset]
    name: str
    edges: Mapping[str, Edge]
    nodes: Sequence[str]
    others: Sequence[str]

    def loop(self, model: Model) -> Loop | None:
        """The loop that the excitation lies in, or `None` if there is no sign of one."""
        verdicts = {node: self._verdict(node) for node in self.nodes}
        best = max(verdicts.values(), default=_Verdict.NONE)
        if best < _Verdict.LIKELY:
            possible = [node for node in self.nodes if verdicts[node] is _Verdict.POSSIBLE]
            return Loop(self.name, tuple(possible[:1]), certain=False) if possible else None
        whole, name, others = self._with_others, self.name, self.others
        read = self._switching[:1] or directions.controlled_nodes(whole, name, self.nodes, others)
        share = directions.own_share(whole, name, read, others)
        informative = share > _AMPLE_SHARE or share * whole.rows > _LEAST_OWN_SAMPLES
        delays = {
            node: self._delay(model, node) if informative and node in self.nodes else 1
            for node, edge in self.edges.items()
            if edge.delay is None
        }
        signs = [Signs.of(whole, name, node, others) for node in self.nodes if node in self.edges]
        return Loop(
            name,
            tuple(read),
            informative=informative,
            instant_controller=any(one.direct < -SIGNIFICANT for one in signs),
            instant_plant=any(one.direct > SIGNIFICANT for one in signs),
            by_sign_alone=best is _Verdict.LIKELY
            or not (self._switching or any(self._shares.values())),
            delays=delays,
        )

    def _verdict(self, node: str) -> _Verdict:
        if node in self._switching or self._shares[node] > _OVERWHELMING:
            return _Verdict.CLEAR
        share = self._shares[node]
        if not (share or (self._is_continuous and not self._has_known_edge)):
            return _Verdict.NONE
        instant = abs(directions.direct_term(self._lagged, self.name, node))
        if not (share or instant > SIGNIFICANT):
            return _Verdict.NONE
        law = Law.of(self._lagged, self.name, node)
        verdict = self._by_law(node, law) if instant > SIGNIFICANT else _Verdict.NONE
        if share or (node in self.edges and self.edges[node].delay != 0):
            signs = Signs.of(self._with_others, self.name, node, self.others)
            if signs.direct < -SIGNIFICANT:
                whole = instant > -_LEAST_PLAIN * signs.direct
                return max(verdict, self._by_sign(node, law, whole))
            if share > LEAST_FEEDBACK_SHARE and signs.back < -SIGNIFICANT:
                return _Verdict.CLEAR
        return verdict

    def _by_sign(self, node: str, law: Law, whole: bool) -> _Verdict:
        """The verdict if the direct term opposes the plant's gain.

        It is cautious, since dropping a true direct term would ruin the estimate. `whole` is
        whether the term also shows without the other excitations, in the node as a controller reads
        it.
        """
        share = self._shares[node]
        if not (whole or share):
            return _Verdict.NONE
        error = self._simulation_error(node) if whole else np.inf
        if error < 1:
            # A controller that made most of the excitation would pass on the past noise too.
            return _Verdict.CLEAR if share or law.left > _CLOSE else _Verdict.NONE
        if share and error < _MOST_REJECTION and law.growth < _STATIC:
            return _Verdict.LIKELY
        likely = share or (law.growth < _STATIC and self._may_be_control)
        return self._unless_direct if likely else _Verdict.NONE

    def _simulation_error(self, node: str) -> float:
        lagged = self._with_others
        return directions.simulation_error(self.experiments, lagged, self.name, node, self.others)

    def _by_law(self, node: str, law: Law) -> _Verdict:
        """The verdict from how closely the excitation follows the node's present value."""
        if not self._may_be_control:
            return _Verdict.NONE
        if law.left < _CLOSE and law.growth < _INTEGRAL:
            return _Verdict.CLEAR
        share = self._shares[node]
        if law.growth > _STATIC:
            follows = law.left < _EXACT_LAW
        else:
            most = _CLOSE if share or law.growth < _LEAD else self._exact_gain(node, law)
            follows = law.left < most or share > LEAST_FEEDBACK_SHARE
        return self._unless_direct if follows else _Verdict.NONE

    def _exact_gain(self, node: str, law: Law) -> float:
        """The share of the innovation that a proportional law leaves, due to rounding alone."""
        scale, first = self._lagged.scale, self.experiments[0]
        rounding = sum(rounding_variance(first[k]) / scale[k] ** 2 for k in (self.name, node))
        return float(np.clip(2 * rounding / law.innovation, _EXACT_LAW, _ROUNDED))

    @property
    def _unless_direct(self) -> _Verdict:
        """Where a plant with a direct term would look the same, the declared delays decide."""
        delays = [edge.delay for edge in self.edges.values()]
        if 0 in delays:
            return _Verdict.NONE
        return _Verdict.POSSIBLE if None in delays else _Verdict.CLEAR

    @cached_property
    def _shares(self) -> dict[str, float]:
        return {
            node: explained_share(self.experiments, self._lagged, self.name, node, self.others)
            for node in self.nodes
        }

    @cached_property
    def _has_known_edge(self) -> bool:
        return any(isinstance(edge, Known) for edge in self.edges.values())

    @cached_property
    def _is_continuous(self) -> bool:
        """Whether a linear law could produce the signal: it has many levels and no clock."""
        records = [one[self.name] for one in self.experiments]
        if sum(np.count_nonzero(np.diff(one)) for one in records) <= LAGS or clock(records) > 1:
            return False
        return len(np.unique(np.concatenate(records))) >= FEWEST_LEVELS

    @cached_property
    def _may_be_control(self) -> bool:
        """Whether the signal could be a controller's output: not white, and not a few sines."""
        if self._has_known_edge or not self._is_continuous:
            return False
        lagged, name = self._lagged, self.name
        innovation = lagged.fit(name, lagged.columns([name], 1, LAGS))[1]
        return innovation > DETERMINISTIC and (1 - innovation) * lagged.rows > CLEAR + LAGS

    @cached_property
    def _switching(self) -> list[str]:
        return [node for node in self.nodes if is_thermostat(self.experiments, self.name, node)]

    @cached_property
    def _lagged(self) -> Lagged:
        return Lagged.of(self.experiments, [self.name, *self.nodes], LAGS)

    @cached_property
    def _with_others(self) -> Lagged:
        return Lagged.of(self.experiments, [self.name, *self.nodes, *self.others], LAGS)

    def _delay(self, model: Model, node: str) -> int:
        inputs = (*model.G.into(node), *model.R.into(node))
        others = [one for one in inputs if one != self.name and one not in model.hidden]
        return directions.plant_delay(self.experiments, self.name, node, others)
