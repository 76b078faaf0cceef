"""Tiled's clients for runs, with two changes: a current length, and photons in databroker's tables."""

import copy
from collections.abc import Collection
from functools import partial
from typing import Any, Self

import numpy as np
from bluesky_tiled_plugins import CatalogOfBlueskyRuns
from bluesky_tiled_plugins.clients.bluesky_event_stream import (
    DATAVALUES,
    BlueskyEventStreamV2SQL,
    BlueskyEventStreamV3,
)
from bluesky_tiled_plugins.clients.bluesky_run import BlueskyRun, BlueskyRunV2SQL, BlueskyRunV3
from tiled.client.container import Container

from ..callbacks.results import SOURCE


class Catalog(CatalogOfBlueskyRuns):
    """A catalog of runs."""

    @classmethod
    def of(cls, client: Container) -> Self:
        """Wrap a Tiled container, whether or not its server has marked it as a catalog of runs."""
        clients = copy.copy(client.structure_clients)
        catalog = cls(client.context, item=client.item, structure_clients=clients)
        if catalog.is_sql:
            clients.set("BlueskyRun", lambda: _Run)
            clients.set("BlueskyEventStream", lambda: _Stream)
        return catalog

    @property
    def is_sql(self) -> bool:
        """Whether Tiled's own database holds the runs. Only databroker's MongoDB adapter says otherwise."""
        marks = (spec for spec in self.specs if spec.name == "CatalogOfBlueskyRuns")
        return all((spec.version or "").startswith("3.") for spec in marks)

    @property
    def v2(self) -> Self:
        """The same catalog, whose runs have the layout of databroker's v2 interface."""
        clients = copy.copy(self.structure_clients)
        if self.is_sql:
            clients.set("BlueskyRun", lambda: _RunV2)
        return self.new_variation(structure_clients=clients)

    def __len__(self) -> int:
        # A client remembers its length for a second, even if a run is added. A new client has to ask.
        return Container.__len__(self.new_variation())


def as_run(run: Any) -> Any:
    """Return Tiled's current kind of client for a run, a databroker v2 run or a v1 header.

    Raises
    ------
    TypeError
        For anything else, with advice for the usual mistakes.
    """
    if type(run).__name__ == "Header":  # Importing databroker.v1 to ask would take a second.
        run = run.v2
    if isinstance(run, BlueskyRun):
        return run.v3
    if isinstance(run, str):
        advice = "that is a uid or a name: use catalog[uid]"
    elif isinstance(run, int):
        advice = f"use catalog[{run}]"
    elif hasattr(type(run), "search") or type(run).__name__ == "Broker":
        advice = "choose one of its runs, such as catalog[-1]"
    elif isinstance(run, tuple) or type(run).__name__ == "RunEngineResult":
        advice = "RE(...) returns uids: use catalog[-1], or catalog[uid]"
    else:
        advice = "get one from a catalog, such as catalog[-1]"
    raise TypeError(f"expected a run, not a {type(run).__name__}; {advice}")


def _is_tag_table(descriptor: Any) -> bool:
    """Tell whether a stream is a table of a tag file: each column is external, with one number a row."""
    return all(key["source"] == SOURCE and "external" in key for key in descriptor["data_keys"].values())


def _with_times(dataset: Any, variables: Collection[Any] | None, descriptor: Any) -> Any:
    """Give a tag table's rows a time if that is asked for. Databroker would use 1970 + the row number."""
    if "time" in (variables or ()) and "time" in dataset.dims:
        return dataset.assign_coords(time=np.full(dataset.sizes["time"], descriptor["time"]))
    return dataset


class _Stream(BlueskyEventStreamV3):
    def read(self, variables: Collection[Any] = (DATAVALUES,), dim0: str | None = None) -> Any:
        dataset = super().read(variables, dim0)
        return _with_times(dataset, variables, self.metadata) if _is_tag_table(self.metadata) else dataset


class _TagTableV2(BlueskyEventStreamV2SQL):
    def read(self, variables: Collection[Any] | None = None, dim0: str | None = None) -> Any:
        return _with_times(super().read(variables, dim0), variables, self.metadata)


class _Run(BlueskyRunV3):
    @property
    def v2(self) -> "_RunV2":
        return _RunV2(self.context, item=self.item, structure_clients=self.structure_clients)

    @property
    def v3(self) -> Self:
        return self


class _RunV2(BlueskyRunV2SQL):
    def __getitem__(self, key: Any) -> Any:
        item = super().__getitem__(key)
        if not (isinstance(item, BlueskyEventStreamV2SQL) and _is_tag_table(item.metadata)):
            return item
        # Databroker leaves external columns out of a table, because it takes them for large images.
        data_keys = {
            column: {entry: value for entry, value in description.items() if entry != "external"}
            for column, description in item.metadata["data_keys"].items()
        }
        parts = {part: partial(item.__getitem__, part) for part in item}
        return _TagTableV2(parts, item.metadata | {"data_keys": data_keys})
