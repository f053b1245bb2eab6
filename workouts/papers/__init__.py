"""The tables and examples of three papers, rebuilt beside their published figures.

Lapeyre and Lelong's baskets, the five examples of Ryu's thesis, and the two of Xu's manual for
AdaptiveIS.jl. Each method runs on IID points as published, and again on a digital net.
"""
