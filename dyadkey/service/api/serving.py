"""Starts and stops a service's HTTP servers."""

import logging
import os
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from dyadkey.protocol.errors import DyadkeyError
from dyadkey.service.console import log
from dyadkey.service.home.files import API, make_private
from dyadkey.service.home.settings import Settings
from dyadkey.service.network import parse_address, server_context

if TYPE_CHECKING:
    from aiohttp import web

_library_log = logging.getLogger("dyadkey.http")
_library_log.setLevel(logging.CRITICAL)  # a client's bad request would be logged with a traceback


@asynccontextmanager
async def serving(home: Path, settings: Settings) -> AsyncIterator[None]:
    async with AsyncExitStack() as stack:
        if settings.api or settings.metrics:
            from dyadkey.service.api.etsi import key_api
            from dyadkey.service.api.metrics import monitoring
            from dyadkey.service.api.pool_thread import PoolThread

            pool_thread = PoolThread(home)
            stack.callback(pool_thread.close)
            if settings.api:
                tls = _mutual_tls(home / API, settings)
                await _listen(stack, "api", key_api(pool_thread, settings), settings.api, tls)
            if settings.metrics:
                await _listen(stack, "metrics", monitoring(pool_thread), settings.metrics, None)
        yield


def _mutual_tls(issued: Path, settings: Settings) -> ssl.SSLContext:
    make_private(*issued.glob("*.key"))
    return server_context(
        settings.api_cert_file or issued / "server.pem",
        settings.api_key_file or (None if settings.api_cert_file else issued / "server.key"),
        settings.api_ca_file or issued / "ca.pem",
    )


async def _listen(
    stack: AsyncExitStack,
    setting: str,
    app: "web.Application",
    address: str,
    tls: ssl.SSLContext | None,
) -> None:
    from aiohttp import web

    host, port = parse_address(address, setting)
    runner = web.AppRunner(app, access_log=None, logger=_library_log, shutdown_timeout=1)
    await runner.setup()
    stack.push_async_callback(runner.cleanup)
    site = web.TCPSite(runner, host, port, ssl_context=tls)
    try:
        await site.start()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise DyadkeyError(f"{setting}: cannot listen on {address}: {cause}") from None
    log.info(f"{setting} on {site.name}")
