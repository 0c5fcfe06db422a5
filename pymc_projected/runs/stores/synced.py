"""Zarr's access to a folder. Zarr is optional, so import this only where it is used."""

import asyncio

from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from pymc_projected.runs.stores.disk import replace_file


class SyncedStore(LocalStore):
    """A store that forces each file to disk before it replaces the old one.

    Zarr's own does not, so a power cut could empty a chunk that was growing.
    """

    def set_sync(self, key: str, value: Buffer) -> None:
        replace_file(self.root / key, value.to_bytes(), self.root)

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self.set_sync, key, value)
