"""The planner `exact`: the cheapest routes that meet a policy, and detours that keep it."""
