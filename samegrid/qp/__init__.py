"""Batches of ``max linear·π - ½ πᵀ hessian π`` over one polyhedron.

``pivoting`` solves any batch exactly. ``regions`` stands in front of it when the Hessian is fixed
and the linear term moves in few dimensions.
"""
