"""Zarr's access to a folder. Zarr is optional, so import this only where it is used."""

import asyncio
from typing import Any

from zarr.storage import LocalStore

from pymc_projected.runs.stores.disk import replace_file


class SyncedStore(LocalStore):
    """Zarr renames a file before it is on the disk, so a power cut could empty a growing chunk."""

    def set_sync(self, key: str, value: Any) -> None:
        replace_file(self.root / key, value.to_bytes(), self.root)

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.set_sync, key, value)
