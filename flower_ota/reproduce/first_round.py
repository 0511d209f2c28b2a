"""Running one round in this process, to look inside the link."""

from threadpoolctl import threadpool_limits

from flower_ota.channel.checks import InputError
from flower_ota.channel.link.base import Medium, Reception
from flower_ota.config.jobs import Job
from flower_ota.training.server import Server
from flower_ota.training.setup import Setup
from flower_ota.training.workspace import Workspace


def first_round(job: Job, workspace: Workspace) -> tuple[Medium, Reception]:
    """Return the job's link after one round, and what it delivered."""
    with threadpool_limits(job.settings.threads):
        server = Server(Setup(job, workspace))
        server.load_round(server.first_state())
        (uplink := server.uplink).deliver(0)
        server.close()
    if uplink.air is None or uplink.reception is None:
        raise InputError(f"schemes: {job.scheme_name} sends nothing over the air, which this result needs.")
    return uplink.air.media[0], uplink.reception
