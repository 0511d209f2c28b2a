"""A TLS proxy in front of the SuperLink, which forwards only the calls that nodes need.

A SuperLink serves nodes and operators on the same port, and asks operators for no credentials. Anyone who can
reach that port can register a key and submit code. Other machines are therefore given only the gateway's
port.
"""

import ssl
from pathlib import Path

import httpx
import uvicorn
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from flower_ota.channel.checks import InputError

_NODE_CALLS = (
    "activate-node",
    "deactivate-node",
    "send-node-heartbeat",
    "pull-messages",
    "push-messages",
    "get-run",
    "get-fab",
    "push-object",
    "pull-object",
    "confirm-message-received",
)
# These headers describe a single connection or its encoding, and are not forwarded.
_THIS_HOP = {
    "host",
    "connection",
    "content-length",
    "content-encoding",
    "transfer-encoding",
    "date",
    "server",
}


def gateway_app(superlink: httpx.AsyncClient) -> Starlette:
    """Return the web app that forwards the nodes' calls to `superlink`. Any other path gets a 404."""

    async def forward(request: Request) -> Response:
        headers = {name: value for name, value in request.headers.items() if name not in _THIS_HOP}
        try:
            answer = await superlink.post(request.scope["path"], content=request.stream(), headers=headers)
        except httpx.TransportError:
            return Response("The SuperLink does not answer.", 503)
        headers = {name: value for name, value in answer.headers.items() if name not in _THIS_HOP}
        return Response(answer.content, answer.status_code, headers)

    return Starlette(routes=[Route(f"/v1/fleet/{call}", forward, methods=["POST"]) for call in _NODE_CALLS])


def serve(keys: Path, superlink: str, host: str, port: int) -> None:
    """Run the gateway on `host` and `port` until it is stopped.

    `keys` is the folder `server/` that `flower-ota keys` writes, and `superlink` is the SuperLink's
    HOST:PORT.
    """
    authority, certificate, key = files = [keys / name for name in ("ca.crt", "server.crt", "server.key")]
    if missing := [file for file in files if not file.is_file()]:
        raise InputError(f"{missing[0]}: there is no such file. Make it with `flower-ota keys`.")
    trust = ssl.create_default_context(cafile=authority)
    client = httpx.AsyncClient(base_url=f"https://{superlink}", verify=trust, timeout=120, trust_env=False)
    uvicorn.run(
        gateway_app(client), host=host, port=port, ssl_certfile=certificate, ssl_keyfile=key, access_log=False
    )
