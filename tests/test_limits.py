import io
import sys

import pytest

import dynnet as dn
from dynnet import errors, limits
from dynnet.display import progress


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda net, data: net.simulate(10**12), r"needs about [\d,.]+ GB"),
        (lambda net, data: net.identify_multistep(data, 10**6), "arx_order is 1,000,000"),
        (
            lambda net, data: net.with_edges({("pump", "tank"): dn.Unknown(1, 10**8)}).identify(
                data
            ),
            r"den of G\['pump'",
        ),
        (lambda net, data: dn.catalog.random_network(10**7), "number of nodes"),
        (lambda net, data: data.resample(1e-12), "GB"),
    ],
)
def test_a_job_past_a_limit_is_refused(tank, job, message):
    with pytest.raises(errors.LimitError, match=message):
        job(tank, tank.simulate(200, seed=0))


def test_a_job_that_would_not_fit_says_what_it_needs(six_node, six_node_data, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 10**6)
    for job in (six_node.identify, lambda data: six_node.identify_multistep(data, 100)):
        with pytest.raises(MemoryError, match="needs about"):
            job(six_node_data)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_in_a_terminal(tank, monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_DELAY", 0)
    tank.identify(tank.simulate(300, seed=0))
    assert ("Identifying" in stream.getvalue()) == terminal == bool(stream.getvalue())


@pytest.mark.parametrize(
    "job",
    [
        lambda net: dn.DynamicNetwork({}, H={(f"e{k}", f"w{k}"): 1 for k in range(9000)}),
        lambda net: net.with_edges({("pump", "tank"): dn.lag_tf([0] * 10**5 + [0.4])}).simulate(9),
        lambda net: net.with_edges({("pump", "tank"): dn.Unknown(1, 1, 10**9)}).identify(
            net.simulate(200, seed=0), route="sparse"
        ),
        lambda net: net.simulate(10**5).detrend(10**5),
        lambda net: dn.signals.prbs(["r"], 10**10),
    ],
)
def test_large_jobs_are_sized_beforehand(tank, monkeypatch, job):
    monkeypatch.setattr(limits, "memory", lambda: 10**9)
    with pytest.raises(errors.LimitError):
        job(tank)


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are read on Linux")
def test_a_cap_on_the_process_counts_less_what_is_in_use(monkeypatch):
    whole = limits.memory()
    monkeypatch.setattr(limits.resource, "getrlimit", lambda _: (whole, whole))
    assert limits.memory() < whole - 10**7
