"""The methods that estimate a dynamic network from data."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, Generic, TypeVar

from dynnet.data.experiments import Data
from dynnet.identification.identify import identify
from dynnet.identification.multistep import algorithm
from dynnet.identification.preparation import Options
from dynnet.identification.refine import refine
from dynnet.identification.reported_estimate import ReportedEstimate
from dynnet.identification.route import RouteOption
from dynnet.identification.settings import Focus, Selection, Settings
from dynnet.identification.sparse.workers import Workers
from dynnet.identification.topology.identify import identify_topology
from dynnet.identification.topology.space import Space
from dynnet.identification.wanted import Wanted
from dynnet.model.edges import EdgeKey
from dynnet.model.monic import structure
from dynnet.network.reading import Reading

Identified = TypeVar("Identified")


class Identifying(Reading, Generic[Identified]):
    """Each method returns an `IdentifiedNetwork`."""

    __slots__ = ()

    def estimate_noise_rank(
        self,
        data: Data,
        arx_order: int | None = None,
        *,
        rank: int | None = None,
        leading: Iterable[str] | None = None,
    ) -> Identified:
        """Step 1: the structure, annotated with the noise rank, leading nodes, Γ and Λ.

        A declared H is ignored. The arguments are those of `identify_multistep`.
        """
        settings = self._settings(arx_order=arx_order, rank=rank, leading=leading)
        return self._identified(algorithm.estimate_noise_rank(self._model, data, settings))

    def estimate_noise_topology(
        self,
        data: Data,
        selection: Selection = "auto",
        arx_order: int | None = None,
        *,
        rank: int | None = None,
        leading: Iterable[str] | None = None,
    ) -> Identified:
        """Steps 1 and 2: the structure, with the edges of H that were found.

        A declared H is ignored. The arguments are those of `identify_multistep`.
        """
        settings = self._settings(
            arx_order=arx_order, rank=rank, leading=leading, selection=selection
        )
        return self._identified(algorithm.estimate_noise_topology(self._model, data, settings))

    def identify_multistep(
        self,
        data: Data,
        arx_order: int | None = None,
        selection: Selection = "auto",
        noise_orders: tuple[int, int] | None = None,
        *,
        rank: int | None = None,
        leading: Iterable[str] | None = None,
        noise: Data | None = None,
        max_iterations: int = 100,
        safeguard: bool = True,
    ) -> Identified:
        """The paper's Algorithm 1: every edge that is not `Known`, and the noise.

        It uses the orders of the edges and never their values. A declared H is taken as given.

        Parameters
        ----------
        data
            Every node and excitation: a `Dataset`, a mapping, a DataFrame, or a list of them.
        arx_order
            n, the number of lags of the high-order models. By default chosen from the data.
        selection
            How Step 2.2 finds the edges of H: the paper's ``"aic"``, ``"bic"``, ``"cv"`` or
            ``"glasso"``, or ``"auto"``.
        noise_orders
            (m_c, m_d) for the edges of H whose orders are open. By default chosen for each edge.
        rank, leading
            The noise rank and the leading nodes, in place of those that Step 1 would choose.
        noise
            The true noise sources, in place of the reconstructed innovation, for studies.
        max_iterations
            The most iterations of Step 3.3 for a node.
        safeguard
            Whether to step in where Step 3 goes astray: skip an update of the innovation that
            spoils it, and minimise WNSF's criterion directly. The paper does neither.

        References
        ----------
        Fonken, Ramaswamy and Van den Hof, "A scalable multi-step least squares method for network
        identification with unknown disturbance topology", Automatica, 2022.
        """
        settings = self._settings(
            arx_order=arx_order,
            rank=rank,
            leading=leading,
            selection=selection,
            noise_orders=noise_orders,
            max_iterations=max_iterations,
            safeguard=safeguard,
        )
        return self._identified(algorithm.identify_multistep(self._model, data, settings, noise))

    def identify(
        self,
        data: Data,
        *,
        modules: Iterable[EdgeKey] | None = None,
        rows: Iterable[str] | None = None,
        rank: int | None = None,
        leading: Iterable[str] | None = None,
        focus: Focus = "auto",
        at_rest: bool = False,
        replace_outliers: bool = True,
        route: RouteOption = "auto",
        n_jobs: int | None = None,
    ) -> Identified:
        """The best estimate of every edge that is not `Known`, the noise and the operating point.

        It uses the declared orders and never the values. Orders and delays that are `None`, and
        with ``H=None`` the rank and edges of the noise, are chosen by their likelihood. So are the
        noisy sensors, with ``sensor_noise=None``. A module of open delay may get a direct term if
        the excitations alone identify it.

        Modules that hidden nodes leave unidentifiable stay `Unknown`, with a warning. With hidden
        nodes, the noise rank and the noisy sensors that are found are unreliable.

        Parameters
        ----------
        data
            Every excitation and every node that is not hidden: a `Dataset`, a mapping, a DataFrame,
            or a list of them. Cells may be empty (NaN).
        modules, rows
            Estimate only these edges of G and R, and all edges into these nodes. The rest stay
            `Unknown`.
        rank, leading
            The noise rank and the leading nodes, in place of those that the data suggest.
        focus
            ``"prediction"`` is maximum likelihood. ``"simulation"`` fits G and R by their output
            error, and then the noise. By default it is maximum likelihood wherever that explains
            the data, and ``report.focus`` says which and why.
        at_rest
            Whether the plant was in equilibrium when the record began, at the inputs' first values.
            It matters if the only step comes early, and the focus is then on simulation.
        replace_outliers
            Whether to do without samples that all the others contradict, and without frozen,
            clipped or held readings. A warning names them.
        route
            ``"dense"`` solves the network as one. ``"sparse"`` works from each node's
            neighbourhood, and suits thousands of nodes, but refuses hidden nodes and declared loops
            without delay. By default it goes by the size.
        n_jobs
            How many joblib workers the sparse route uses; -1 for one on each core. By default one,
            or what ``joblib.parallel_config`` has set. The result does not depend on it.
        """
        settings = self._settings(
            arx_order=None, rank=rank, leading=leading, focus=focus, at_rest=at_rest
        )
        wanted = Wanted.checked(self._model, modules, rows)
        options = Options(replace_outliers, route, Workers.checked(n_jobs))
        return self._identified(identify(self._model, data, settings, wanted, options))

    def identify_topology(
        self,
        data: Data,
        *,
        inputs: Iterable[str] = (),
        candidates: Iterable[EdgeKey] | None = None,
        forbidden: Iterable[EdgeKey] = (),
        replace_outliers: bool = True,
        route: RouteOption = "auto",
        n_jobs: int | None = None,
    ) -> Identified:
        """Find which modules there are, and then `identify` them and the noise.

        Declared edges stay. ``report.graph`` has the evidence for every pair, and the alternatives
        to the edges that the data leave undecided, which also get a warning. Every node needs a
        sensor. The other arguments are those of `identify`.

        Parameters
        ----------
        inputs
            Excitations in `data` whose edges of R are to be found too.
        candidates
            The only ``(source, target)`` pairs that may be added. An input that none of them names
            may still enter every node.
        forbidden
            Pairs that may not be added.

        Examples
        --------
        >>> import dynnet as dn
        >>> plant = dn.catalog.random_network(3, seed=0)
        >>> blank = dn.DynamicNetwork({}, plant.R, nodes=plant.nodes)
        >>> blank.identify_topology(plant.simulate(1000, seed=0)).compare(plant).f1
        1.0
        """
        settings = self._settings(arx_order=None, rank=None, leading=None)
        space = Space.checked(structure(self._model), inputs, candidates, forbidden)
        options = Options(replace_outliers, route, Workers.checked(n_jobs))
        return self._identified(identify_topology(space, data, settings, options))

    def refine(
        self,
        data: Data,
        *,
        replace_outliers: bool = True,
        route: RouteOption = "auto",
        n_jobs: int | None = None,
    ) -> Identified:
        """Maximum likelihood from the network's own values, which it never fits worse than.

        The edges and their orders stay, direct terms included. So do the hidden nodes and the noisy
        sensors: a variance that was given is held, and one that was estimated is estimated anew. If
        H has no values, the noise is found as in `identify`, whose arguments these are.

        References
        ----------
        Weerts, Van den Hof and Dankers, "Prediction error identification of linear dynamic
        networks with rank-reduced noise", Automatica, 2018.
        """
        settings = self._settings(arx_order=None, rank=None, leading=None)
        options = Options(replace_outliers, route, Workers.checked(n_jobs))
        return self._identified(refine(self._model, data, settings, self._leading, options))

    def _settings(self, **given: Any) -> Settings:
        return Settings.checked(self._model, **given)

    @abstractmethod
    def _identified(self, estimate: ReportedEstimate) -> Identified:
        """The user's object for an estimate, whose warnings it issues."""
