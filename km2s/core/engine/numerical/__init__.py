"""Numerical derivatives, for a piece that brings none of its own.

The rest of the engine needs only `automatic.automatic`, and the number of replicates along which a
derivative is checked, `directions.REPLICATES`.
"""
