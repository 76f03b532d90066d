"""The cheapest partners of each point: its nearest, or those that its duals underrate.

A partner's cost is its distance, less both potentials, plus twice the duals of the
blossoms that hold both points. Among equal costs the partner closest in the duals'
order comes first, and then the earlier one.
"""
