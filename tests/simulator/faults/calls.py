"""Faults of the network."""

from collections import Counter

from tests.simulator.faults.strike import fault

# By then keepalive has told the caller that the connection is dead.
_GIVE_UP_SECONDS = 30.0


def _hold_up(strike, pipe_of, what):
    seconds = strike.seconds()

    def hold(call):
        strike.fired(f"{what} {call} is held for {seconds:,.1f} s")
        pipe = pipe_of(call)
        pipe.held_until = strike.run.scheduler.now + seconds
        call.cancel_lag = strike.rng.choice([0.001, 1.0, 5.0])
        strike.run.scheduler.after(strike.rng.uniform(0, min(seconds, _GIVE_UP_SECONDS)), call.give_up)

    if strike.at_a_call(hold):
        strike.run.scheduler.sleep(seconds)


@fault
def late_request(strike):
    _hold_up(strike, lambda call: call.requests, "the request of")


@fault
def late_answer(strike):
    _hold_up(strike, lambda call: call.replies, "the answer to")


@fault
def lost_answer(strike):
    def lose(call):
        def on_answer():
            strike.fired(f"the answer to {call} is lost")
            call.sever("connection reset")

        call.replies.watcher = on_answer

    strike.at_a_call(lose)


@fault
def cut_stream(strike):
    def cut(call):
        left = [strike.rng.randint(1, 6)]

        def on_message():
            left[0] -= 1
            if left[0] < 0 and not strike.run.calm:
                strike.fired(f"{call} is cut in mid-stream")
                call.sever("connection reset")

        call.requests.watcher = call.replies.watcher = on_message

    strike.at_a_call(cut)


def _separate(strike, table, text, *, both_ways=False):
    inside = [host.name for host in strike.hosts("node", "relayer", "coordinator")]
    others = [name for name in strike.cluster.network.processes if name not in inside]
    if strike.rng.random() < 0.5:
        others = strike.rng.sample(others, strike.rng.randint(1, len(others)))
    if not both_ways and strike.rng.random() < 0.5:
        inside, others = others, inside
    pairs = Counter((one, other) for one in inside for other in others)
    if both_ways:
        pairs.update([(other, one) for one, other in pairs])
    table.update(pairs)
    strike.last(
        text.format(
            *(", ".join(side) if len(side) < 4 else f"{len(side)} processes" for side in (inside, others))
        )
    )
    table.subtract(pairs)


@fault
def partition(strike):
    _separate(strike, strike.cluster.network.silenced, "no packet passes between {} and {}", both_ways=True)


@fault
def one_way_packets(strike):
    _separate(strike, strike.cluster.network.silenced, "no packet passes from {} to {}")


@fault
def one_way_calls(strike):
    _separate(strike, strike.cluster.network.barred, "{} cannot call {}")
