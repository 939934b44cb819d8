"""The planner `paper`: Algorithms 1 to 3 of Varyani, Zhang and Dai."""
