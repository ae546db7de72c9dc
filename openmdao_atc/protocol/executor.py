"""What delivers messages to the elements, wherever they run."""

from collections.abc import Callable, Mapping, Set
from typing import Any, Protocol, TypeAlias, TypeVar

from openmdao_atc.protocol.element import Reply, Task

#: Per element, the arguments of one of its verbs.
Messages: TypeAlias = Mapping[int, tuple[Any, ...]]
News = TypeVar("News")


class Executor(Protocol):
    everyone: range

    def send(self, verb: str, messages: Messages | None = None) -> dict[int, Any]:
        """The replies, by default of everyone. An element whose analysis fails gives None."""

    def require(self, verb: str, messages: Messages | None = None) -> list[Any]:
        """The same, where a failure ends the run."""

    def tell(self, verb: str, messages: Messages | None = None) -> list[Any]:
        """For verbs that run no analysis, which every process answers for itself."""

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
