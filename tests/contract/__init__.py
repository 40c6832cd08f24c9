"""The contract: every family, with every term, by every route, answers every call after the fit.

Each cell works and satisfies an invariant, or is refused as `refusals` lists, with a remedy.
"""
