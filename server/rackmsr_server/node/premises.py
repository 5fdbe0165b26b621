"""Whether a data folder is the node's to use: on its own file system, locked, and with its label."""

import logging
from collections.abc import Iterator
from contextlib import closing, suppress

from rackmsr_proto.disks import DiskState, unusable
from rackmsr_proto.errors import RackmsrError
from rackmsr_server.node import identity
from rackmsr_server.node.files import Files
from rackmsr_server.node.incoming import Inbox
from rackmsr_server.node.shard_file import Damaged, ShardReader

log = logging.getLogger(__name__)

LABEL = "node.json"


class Premises:
    """Every method blocks, and may raise OSError. The caller keeps its calls apart."""

    def __init__(self, files: Files, inbox: Inbox, label: identity.Label) -> None:
        self._files = files
        self._inbox = inbox
        self._label = label

    def claim(self) -> None:
        """Touches nothing if the folder's disk is not mounted."""
        files, node = self._files, self._label.node
        known, found = files.recall_mount(), files.mount_point()
        if known != found and known.startswith(found.rstrip("/") + "/"):
            problem = (
                f"its disk is not mounted at {known}. Mount it, or else run `rackmsr node replace {node}` "
                f"to use the file system of {found}"
            )
            raise unusable(node, DiskState.UNMOUNTED, problem)
        if not files.claim():
            raise RackmsrError(f"another server is using the data folder {files.location}")

    def identify(self, shard_paths: Iterator[str]) -> identity.Label | None:
        """The folder's label, if it has one. Refuses another's folder."""
        label, files = self.read_label(), self._files
        if problem := identity.mix_up(label or self._label_from(shard_paths), self._label):
            raise unusable(self._label.node, DiskState.FOREIGN, f"its data folder {problem}")
        try:
            if (found := files.mount_point()) != files.recall_mount():
                files.remember_mount(found)
        except OSError as error:
            log.warning("cannot note where the disk is mounted: %s", error)
        return label

    def read_label(self) -> identity.Label | None:
        with suppress(FileNotFoundError), closing(self._files.open(LABEL)) as file:
            return identity.decode(file.read(0, file.size()))
        return None

    def write_label(self) -> None:
        log.info("labelling %s", self._files.location)
        with closing(self._inbox.begin(LABEL)) as file:
            file.write(self._label.encode())
            file.sync()
            file.move_to(LABEL)
        self._files.sync_folder("")

    def _label_from(self, shard_paths: Iterator[str]) -> identity.Label:
        """Without a label, the first sound shard still tells which cluster the folder is from."""
        for path in shard_paths:
            with suppress(Damaged, FileNotFoundError), closing(self._files.open(path)) as file:
                cluster = ShardReader(file).segment.cluster_id
                return self._label if cluster == self._label.cluster else identity.Label(cluster, "a node")
        return self._label
