"""Deferred streams: work runs only when something waits for it, in a seeded order that CUDA allows."""

import random


class Work:
    def __init__(self, action, after):
        self.action, self.after, self.done = action, [work for work in after if work and not work.done], False


class Stream:
    def __init__(self, device, blocking):
        self.device, self.blocking, self.last = device, blocking, None


class Streams:
    """All streams of all devices, by handle."""

    def __init__(self):
        self.by_handle, self.defaults, self.order = {}, {}, random.Random(0)

    def find(self, handle, device):
        if handle in (0, 1):  # the legacy default stream, by either of its names
            return self.defaults.setdefault(device, Stream(device, True))
        return self.by_handle[handle]

    def of(self, device):
        return [s for s in (*self.defaults.values(), *self.by_handle.values()) if s.device == device]

    def predecessors(self, stream):
        """The default stream and the blocking ones wait for each other."""
        default = self.find(0, stream.device)
        if stream is default:
            return [other.last for other in self.of(stream.device) if other.blocking]
        return [stream.last, default.last if stream.blocking else None]

    def enqueue(self, stream, action=None, after=None):
        stream.last = Work(action, [*self.predecessors(stream), after])
        return stream.last

    def finish(self, goals):
        """Run the goals and what they depend on, and nothing else. Returns whether anything had to run."""
        goal = Work(None, goals)
        unmet, followers, stack = {goal: len(goal.after)}, {}, [goal]
        while stack:
            work = stack.pop()
            work.after = [earlier for earlier in work.after if not earlier.done]
            unmet[work] = len(work.after)
            for earlier in work.after:
                if earlier not in followers:
                    stack.append(earlier)
                followers.setdefault(earlier, []).append(work)
        ready, ran = [work for work, count in unmet.items() if not count], False
        while ready:
            work = ready.pop(self.order.randrange(len(ready)))
            action, work.action, work.after, work.done = work.action, None, [], True
            if action:
                ran = True
                action()
            for later in followers.get(work, ()):
                unmet[later] -= 1
                if not unmet[later]:
                    ready.append(later)
        return ran
