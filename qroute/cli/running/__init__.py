"""The commands that bring a network up, or show what a run measured."""
