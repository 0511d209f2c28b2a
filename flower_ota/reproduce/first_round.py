"""Running a job's first round in this process, for results that need more than metrics.csv holds."""

from threadpoolctl import threadpool_limits

from flower_ota.channel.checks import InputError
from flower_ota.channel.exchange import Reception
from flower_ota.channel.uplink import Uplink
from flower_ota.config.jobs import Job
from flower_ota.training.server import Server
from flower_ota.training.setup import Setup
from flower_ota.training.workspace import Workspace


def first_round(job: Job, workspace: Workspace) -> tuple[Uplink, Reception]:
    """Send a job's first uploads through its uplink, and return the uplink and what it has received."""
    if not job.scheme.has_radio:
        raise InputError(
            f"schemes: {job.scheme_name} sends nothing over the air, but this result is about the radio "
            "link. Leave that scheme out."
        )
    with threadpool_limits(job.settings.threads):
        server = Server(Setup(job, workspace))
        reception = server.uplink.receive(server.first_exchange(), memory={})
        server.close()
    return server.uplink, reception
