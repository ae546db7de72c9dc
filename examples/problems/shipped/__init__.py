"""Problems assembled from the models that OpenMDAO, dymos and OpenAeroStruct ship.

None was written with decomposition in mind. All-in-one SLSQP finds each stated optimum.
dymos and OpenAeroStruct are imported only when a case that needs them is built.
"""

from . import from_dymos, from_openaerostruct, from_openmdao

ALL = [*from_openmdao.CASES, *from_dymos.CASES, *from_openaerostruct.CASES]

__all__ = ["ALL"]
