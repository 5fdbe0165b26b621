"""A connection to the store for each key. What a key may do is decided there, and nowhere in the gateway."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from rackmsr import Client, NotFound
from rackmsr.s3_calls import S3Calls
from rackmsr_gateway.s3.operations.directory import Directory, Looks
from rackmsr_gateway.s3.protocol.signatures import Keyring
from rackmsr_proto import access

# Beyond those that requests are using.
IDLE_ACCOUNTS = 64


class Account:
    def __init__(self, store: Client, access_key: str, looks: Looks) -> None:
        self.store = store
        self.calls = S3Calls(store)
        self.directory = Directory(store, access_key, looks)

    def require_write_access(self, bucket: str) -> None:
        """Puts the question as a write that can change nothing: no upload has an empty id."""
        with suppress(NotFound):
            self.store.uploads.abort(f"{bucket}/-", "")


class Accounts:
    """Used from the event loop only. `connect` makes a client from a token, and may block."""

    def __init__(self, store: Client, keyring: Keyring, connect: Callable[[str], Client]) -> None:
        self._keyring = keyring
        self._connect = connect
        self._looks = Looks()
        self.own = Account(store, keyring.main.access_key, self._looks)
        # From the least recently used.
        self._scoped: dict[str, Account] = {}
        self._users: Counter[str] = Counter()
        self._opening = asyncio.Lock()

    @asynccontextmanager
    async def use(self, access_key: str) -> AsyncIterator[Account]:
        if access_key == self._keyring.main.access_key:
            yield self.own
            return
        self._users += {access_key: 1}
        try:
            if access_key not in self._scoped:
                await self._open(access_key)
            self._scoped[access_key] = account = self._scoped.pop(access_key)
            yield account
        finally:
            self._users -= {access_key: 1}

    def close(self) -> None:
        for account in self._scoped.values():
            account.store.close()

    async def _open(self, access_key: str) -> None:
        async with self._opening:
            idle = [name for name in self._scoped if name not in self._users]
            for account in [self._scoped.pop(name) for name in idle[:-IDLE_ACCOUNTS]]:
                await asyncio.to_thread(account.store.close)
            if access_key not in self._scoped:
                token = access.token(self._keyring.client_token, access_key)
                store = await asyncio.to_thread(self._connect, token)
                self._scoped[access_key] = account = Account(store, access_key, self._looks)
                # Or the memory for direct reads would grow with the number of keys.
                account.calls.share_doors(self.own.store)
