"""The person who looks after the cluster, and does as the runbook says."""

from collections import Counter
from contextlib import suppress

from rackmsr import RackmsrError
from tests.simulator.judge import rest
from tests.simulator.judge.violations import Kind

# The cluster grows by choice only so often, and for one drain only so often, or runs would get slow.
_MOST_ADDITIONS = 4
_MOST_ADDITIONS_FOR_A_DRAIN = 2
_FINAL_ROUNDS = 5
_RESTART_SECONDS = 1.0


class Operator:
    def __init__(self, run):
        # Nodes and racks to drain, and hosts that the coordinators have yet to be told of.
        self.leaving = []
        self.joining = []
        # Hosts whose disks it has set out to swap.
        self.swapped = []
        self._additions = Counter()
        self._run = run
        self._cluster = run.cluster
        self.store = run.cluster.client("operator")
        self._last_refusal = None

    def do(self, command, *arguments, **options):
        """One of the client's calls, entered in the trace."""
        said = " ".join(
            [command, *map(str, arguments[:1]), *(f"--{name}" for name, on in options.items() if on)]
        )
        try:
            report = getattr(self.store, command)(*arguments, **options)
        except RackmsrError as error:
            self._last_refusal = f"{said}: {error}"
            self._run.trace.add("operator", f"{said}: {type(error).__name__} ({str(error)[:90]})")
            raise
        self._run.trace.add("operator", f"{said}: {_summary(report)}")
        return report

    def look_after(self):
        rng = self._run.rng_for("operator")
        while self._run.pause(rng.uniform(2, 20)):
            self._tend()

    def finish(self, *, pack):
        """With the faults over, whatever is left to do must work."""
        for _ in range(_FINAL_ROUNDS):
            self._finish_swaps()
            with suppress(RackmsrError):
                if not self._run.catalog_is_whole or _asks_for_recovery(self.do("status")):
                    self.recover(discard_orphans=True)
                self._tend_members()
                if self._run.curators:
                    self._run.curators.finish()
                for upload in self.store.uploads.list_page().uploads:
                    self.store.uploads.abort(upload.key, upload.upload_id)
                rest.check_status(self._run, self.do("status"))
                self.do("scrub")
                if not self._run.setup.auto_repair:
                    self.do("repair")
                if pack:
                    self.do("pack")
                if not _asks_for_recovery(self.do("status")):
                    return rest.await_rest(self._run, self.store.status, packed=pack)
            self._run.scheduler.sleep(30)
            self._tend()
        return self._run.violate(Kind.NO_WAY_OUT, self._last_refusal or "status keeps asking for a recovery")

    def rehearse_recovery(self):
        """With as many nodes away as the code can do without, and then with all."""
        run, cluster = self._run, self._cluster
        nodes = run.rng_for("rehearsal").sample(cluster.having("node"), cluster.scheme.profile.r)
        away = [*nodes, *cluster.having("coordinator")]
        for host in away:
            cluster.stop(host)
        cluster.catalog.lose()
        run.catalog_is_whole = False
        run.trace.add("operator", f"rehearses a recovery without {', '.join(host.name for host in nodes)}")
        for hosts in (away[len(nodes) :], nodes):
            for host in hosts:
                cluster.restart(host)
            run.scheduler.sleep(_RESTART_SECONDS)
            try:
                self.do("recover_catalog")
            except RackmsrError as error:
                return run.violate(Kind.NO_WAY_OUT, str(error))
            run.audit()
        return None

    def recover_if_lost(self):
        if self._run.calm and not self._run.catalog_is_whole:
            self._finish_swaps()
        with suppress(RackmsrError):
            if not self._run.catalog_is_whole:
                self.recover()

    def may_add(self):
        return self._additions.total() < _MOST_ADDITIONS

    def add(self, rack=None, *, replacing=None):
        """A node to this rack, or else a new rack."""
        self._additions[replacing] += 1
        width = self._run.setup.profile[1]
        self.joining += [self._cluster.add_node(rack)] if rack else self._cluster.add_rack(width)
        self._announce()

    def _finish_swaps(self):
        """A command may have failed, or have arrived after the next."""
        for host in dict.fromkeys(self.swapped):
            if host.name in self._cluster.hosts and host.process.alive:
                with suppress(RackmsrError):
                    self.do("replace_node", host.name)

    def _tend(self):
        tolerance = self._run.tolerance
        self.recover_if_lost()
        with suppress(RackmsrError):
            self._tend_members()
        with suppress(RackmsrError):
            harms = {node: harm for node, harm in tolerance.harmed.items() if node not in self.leaving}
            if harms and self._run.catalog_is_whole:
                losses = self._run.catalog_losses
                skipped = self.do("scrub").skipped_nodes
                self.do("repair")
                healthy = self.do("status").health == "healthy" and not skipped
                if healthy and not self._run.recovery_is_owed and losses == self._run.catalog_losses:
                    tolerance.healed(harms)
        with suppress(RackmsrError):
            if self._run.recovery_is_owed and self._run.catalog_is_whole:
                self.recover()

    def recover(self, *, discard_orphans=False):
        """Clients wait until it has seen enough nodes to find every object. It runs again for the rest."""
        run, losses = self._run, self._run.catalog_losses
        if run.catalog_is_old:
            return
        if not run.catalog_is_whole:
            run.shut_out_clients()
        report = self.do("recover_catalog")
        if losses != run.catalog_losses:
            return
        if run.tolerance.covers(report.skipped_nodes):
            run.catalog_is_whole = run.clients_admitted = True
            run.start(run.auditor.list, "")
        run.recovery_is_owed = not set(report.skipped_nodes) <= set(self.leaving)
        if discard_orphans and report.orphan_segments:
            self.do("recover_catalog", discard_orphans=True)

    def _tend_members(self):
        self._announce()
        for name in list(self.leaving):
            host = self._cluster.hosts.get(name)
            try:
                self.do("drain", name)
            except RackmsrError as error:
                cramped = "no room" in str(error) or "cannot leave" in str(error)
                if cramped and self._additions[name] < _MOST_ADDITIONS_FOR_A_DRAIN:
                    self.add(host.rack if host else None, replacing=name)
                raise
            self._cluster.remove(name)
            self.leaving.remove(name)

    def _announce(self):
        while self.joining:
            hosts = [host for host in self.joining if host.rack == self.joining[0].rack]
            rack = hosts[0].rack
            self.do(
                "add_nodes", rack, {host.name: host.name for host in hosts}, *self._cluster.relayers_of(rack)
            )
            self.joining = [host for host in self.joining if host not in hosts]


def _asks_for_recovery(status):
    return any("recover-catalog" in note for note in status.notes)


def _summary(report):
    shown = (
        *("health", "missing_shards", "corrupt_shards", "rebuilt_shards", "unrecoverable", "moved_shards"),
        *("objects", "deletions", "orphan_segments", "incomplete", "skipped_nodes"),
        *("restored_copies", "packed_objects", "skipped"),
    )
    return ", ".join(f"{name} {value}" for name in shown if (value := getattr(report, name, None))) or "done"
