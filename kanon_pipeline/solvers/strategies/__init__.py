"""How to meet the demands that no solver takes by itself. `solve.py` picks one."""
