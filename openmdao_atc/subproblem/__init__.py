"""An element as an `om.Problem`: its analysis, its relaxation and its inner driver."""
