"""What delivers messages to the elements, wherever they run."""

from collections.abc import Callable, Mapping, Set
from typing import Any, Protocol, TypeAlias, TypeVar, TypeVarTuple

from openmdao_atc.protocol.element import Reply, Task

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")
News = TypeVar("News")
#: A method of one of the element protocols, such as `Element.solve`.
Verb: TypeAlias = Callable[[Any, *Arguments], Result]


class Executor(Protocol):
    """`messages` has the verb's arguments, per element that is to be asked."""

    everyone: range

    def send(
        self, verb: Verb[*Arguments, Result], messages: Mapping[int, tuple[*Arguments]]
    ) -> dict[int, Result | None]:
        """The replies. An element whose analysis fails gives None."""

    def require(
        self, verb: Verb[*Arguments, Result], messages: Mapping[int, tuple[*Arguments]]
    ) -> list[Result]:
        """The same, where a failure ends the run."""

    def tell(
        self, verb: Verb[*Arguments, Result], messages: Mapping[int, tuple[*Arguments]]
    ) -> list[Result]:
        """For verbs that run no analysis, which every process answers for itself."""

    def to_all(self, *arguments: *Arguments) -> dict[int, tuple[*Arguments]]:
        """The same message for everyone."""

    def gossip(
        self,
        neighbours: Mapping[int, Set[int]],
        pose: Callable[[int], Task],
        digest: Callable[[int, Reply], News],
        hear: Callable[[int, News], None],
    ) -> None:
        """Let elements solve without waiting. The `digest` of each reply goes to its neighbours.

        In the end, every process has heard the last news of every element.
        """
