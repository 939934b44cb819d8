"""The links: frames in flight, queues, the run clock, and the ways that packets took."""
