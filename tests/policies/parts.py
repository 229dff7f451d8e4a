"""Plays a policy slot by slot, and reads its figures."""


def play(policy, state_of, slots):
    """(channel, phase, state) for each slot."""
    played = []
    for slot in range(1, slots + 1):
        channel = policy.select(slot)
        played.append((channel, policy.phase, state := int(state_of(slot, channel))))
        policy.update(slot, channel, state)
    return played


def drive(policy, state_of, slots):
    """The channel of each slot."""
    return [channel for channel, *_ in play(policy, state_of, slots)]


def stat(policy, name):
    return next(each.value for each in policy.stats() if each.name == name)
