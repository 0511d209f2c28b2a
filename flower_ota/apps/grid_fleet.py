"""Reaching the devices through Flower's Grid, with one message a node a round."""

import json
import logging
import time
from collections.abc import Mapping, Sequence

from flwr.app import ConfigRecord, Message, MessageType, RecordDict
from flwr.serverapp import Grid

from flower_ota.apps.hosting import spell
from flower_ota.apps.roster import APP_RAISED, Roster
from flower_ota.config.jobs import Job
from flower_ota.strategies.layout import Arrays
from flower_ota.strategies.records import to_record, upload_from_record
from flower_ota.strategies.upload import Upload
from flower_ota.training.devices import group_of_each_device

logger = logging.getLogger("flower_ota")


class GridFleet:
    """One job's devices on SuperNodes. Those whose node does not reply in time miss the round."""

    def __init__(self, grid: Grid, roster: Roster, job: Job) -> None:
        self._grid, self._roster = grid, roster
        self._job_json, self._group = job.to_json(), group_of_each_device(job)
        self._timeout = job.settings.round_timeout_seconds

    def collect(
        self, server_round: int, models: Mapping[int, Arrays], devices: Sequence[int]
    ) -> list[Upload]:
        """See `Fleet`. It polls by itself, since `send_and_receive` sleeps for seconds between polls."""
        pending = self._send(server_round, models, set(devices))
        began, uploads = time.monotonic(), []
        while pending and (waited := time.monotonic() - began) < self._timeout:
            time.sleep(min(0.2, 0.01 + waited / 20))
            for reply in self._grid.pull_messages(list(pending)):
                # An error's src_node_id is not always the node that failed.
                node, asked = pending.pop(reply.metadata.reply_to_message_id)
                uploads += self._read(reply, node, asked)
        for node, _ in pending.values():
            self._roster.drop(node, f"round {server_round} timed out after {self._timeout:g} s")
        return uploads

    def _send(
        self, server_round: int, models: Mapping[int, Arrays], wanted: set[int]
    ) -> dict[str, tuple[int, list[int]]]:
        records = {str(group): to_record(model) for group, model in models.items()}
        orders, messages = [], []
        for node, hosted in self._roster.assignment(len(self._group)).items():
            if asked := [device for device in hosted if device in wanted]:
                content = RecordDict(
                    {key: records[key] for key in sorted({str(self._group[k]) for k in asked})}
                )
                content["order"] = ConfigRecord(
                    {"job": self._job_json, "round": server_round, "devices": json.dumps(asked)}
                )
                messages.append(Message(content, node, MessageType.TRAIN, ttl=self._timeout))
                orders.append((node, asked))
        keys = list(self._grid.push_messages(messages)) if messages else []
        return {key: order for key, order in zip(keys, orders, strict=True) if key}

    def _read(self, reply: Message, node: int, asked: list[int]) -> list[Upload]:
        if reply.has_error() and reply.error.code == APP_RAISED:
            raise RuntimeError(f"the node of devices {spell(asked)} failed: {reply.error.reason}")
        if reply.has_error():
            self._roster.drop(node, str(reply.error.reason))
            return []
        uploads = []
        for key, record in reply.content.array_records.items():
            try:
                upload = upload_from_record(record)
            except (KeyError, ValueError, OverflowError):
                upload = None
            if upload and upload.device in asked:
                uploads.append(upload)
            else:
                logger.warning("The upload '%s' is left out: it is malformed, or not its node's own.", key)
        return uploads
