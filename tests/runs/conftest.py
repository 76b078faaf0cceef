"""A small bench, a recorder of documents, and one catalog for all tests, since Tiled is slow to start."""

from types import SimpleNamespace

import pytest
from bluesky import Msg, RunEngine, RunEngineInterrupted
from bluesky import preprocessors as bpp
from event_model import DocumentNames, schema_validators

from bluesky_tes import Traces, attach, load_tags, plans, sim
from bluesky_tes.callbacks import Analyzer
from bluesky_tes.formats.trace_store import read_batches
from bluesky_tes.streams.keys import path_of


class Documents(list):
    """A callback that validates and keeps documents."""

    __hash__ = object.__hash__

    def __call__(self, name, doc):
        schema_validators[DocumentNames(name)].validate(doc)
        self.append((name, doc))

    def named(self, name):
        return [doc for kind, doc in self if kind == name]

    @property
    def stop(self):
        return self.named("stop")[-1]

    def events(self, stream="primary"):
        descriptors = [doc["uid"] for doc in self.named("descriptor") if doc["name"] == stream]
        return [doc for doc in self.named("event") if doc["descriptor"] in descriptors]

    def column(self, key, stream="primary"):
        return [event["data"][key] for event in self.events(stream)]

    def resource(self, key):
        (resource,) = (doc for doc in self.named("stream_resource") if doc["data_key"] == key)
        return resource

    def tags(self, name="tes"):
        """The tags in the file that the descriptor names."""
        keys = (doc["data_keys"].get(f"{name}_rate", {}) for doc in self.named("descriptor"))
        return load_tags(path_of(next(key["tag_file"] for key in keys if key)))

    def rows(self, digitizer="tes"):
        """The rows of the trace file that were announced, in order."""
        uid = self.resource(f"{digitizer}_traces")["uid"]
        spans = [doc["indices"] for doc in self.named("stream_datum") if doc["stream_resource"] == uid]
        return [row for span in spans for row in range(span["start"], span["stop"])]

    def traces(self, digitizer="tes"):
        path = path_of(self.resource(f"{digitizer}_traces")["uri"])
        return Traces.concatenate(list(read_batches(path, 0, len(self.rows(digitizer)))))


@pytest.fixture
def documents():
    return Documents()


@pytest.fixture(scope="session")
def _engine():
    return RunEngine(context_managers=[])


@pytest.fixture
def engine(_engine):
    yield _engine
    if _engine.state == "paused":
        _engine.halt()
    _engine.rewindable = True  # A halt can leave it off.
    _engine.dispatcher.unsubscribe_all()


@pytest.fixture
def bench():
    return sim.Bench()


@pytest.fixture
def devices(bench, tmp_path):
    tes, attenuator, pulser = sim.simulated_devices(bench, directory=tmp_path, traces_per_batch=4)
    yield tes, attenuator, pulser
    tes.unstage()


@pytest.fixture
def analyzer(engine, calibration, documents, devices):
    devices[0].traces_per_batch.put(50)
    analyzer = Analyzer(calibration)
    analyzer.subscribe(documents)
    engine.subscribe(analyzer)
    return analyzer


@pytest.fixture
def pause_everywhere(engine):
    """Run a plan once for each of its messages, pausing before that one. Yield each run's documents."""

    def runs(make_plan):
        messages = []
        engine(bpp.msg_mutator(make_plan(), lambda msg: messages.append(msg.command) or msg))
        for index in range(messages.index("open_run") + 1, messages.index("close_run") + 1):
            documents = Documents()
            token = engine.subscribe(documents)
            with pytest.raises(RunEngineInterrupted):
                engine(_pausing(make_plan(), index))
            yield documents
            engine.unsubscribe(token)

    return runs


def _pausing(plan, index):
    seen = []

    def insert(msg):
        def pause_first():
            yield Msg("pause", defer=False)
            return (yield msg)

        seen.append(msg)
        return pause_first() if len(seen) == index + 1 else None, None

    return bpp.plan_mutator(plan, insert)


@pytest.fixture(scope="session")
def lab(tmp_path_factory, calibration):
    """A catalog, in a folder with a space in its name, holding a CW run and a delay scan."""
    folder = tmp_path_factory.mktemp("lab") / "my runs"
    engine, bench = RunEngine({"sample": "nbn"}, context_managers=[]), sim.Bench(seed=5)
    tes, attenuator, pulser = sim.simulated_devices(bench, traces_per_batch=100)
    catalog, analyzer = attach(engine, folder, tes, calibration=calibration)
    documents = Documents()
    analyzer.subscribe(documents)
    (cw,) = engine(plans.acquire_cw(tes, attenuator, traces=300, attenuation=13, md={"operator": "ada"}))
    analyzer.unsubscribe(documents)
    (pairs,) = engine(plans.scan_delay(tes, attenuator, pulser, [239e-9, 493e-9], traces=200, attenuation=20))
    yield SimpleNamespace(
        folder=folder,
        catalog=catalog,
        engine=engine,
        analyzer=analyzer,
        devices=(tes, attenuator, pulser),
        cw=catalog[cw],
        cw_traces=documents.traces(),
        pairs=catalog[pairs],
        separations=analyzer.latest["tes"].separations,
    )
    catalog.context.close()
