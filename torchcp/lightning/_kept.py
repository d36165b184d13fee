"""Hooks whose work is done even if a subclass overrides them without `super()`, as is usual in Lightning."""

import functools
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

Hook = TypeVar("Hook", bound=Callable[..., Any])


def kept(hook: Hook) -> Hook:
    """Mark a method of a `Keeper`. It runs after an override of the same name that has not called it."""
    return kept_as(hook.__name__)(hook)


def kept_as(name: str) -> Callable[[Hook], Hook]:
    """As `kept`, for the part of the hook `name` that an override does not replace."""

    def mark(work: Any) -> Any:
        @functools.wraps(work)
        def counted(self: Any, *arguments: Any, **options: Any) -> Any:
            _calls(self)[name] += 1
            return work(self, *arguments, **options)

        counted.kept_for = name  # type: ignore[attr-defined]
        return counted

    return mark


class Keeper:
    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        members = [member for owner in cls.__mro__ for member in vars(owner).values()]
        for work in (member for member in members if isinstance(getattr(member, "kept_for", None), str)):
            hook = getattr(cls, work.kept_for)
            if is_overridden(cls, work.kept_for) and not hasattr(hook, "keeps"):
                setattr(cls, work.kept_for, _followed_by(hook, work))


def is_overridden(kind: type, method: str) -> bool:
    """Whether the class has the method from a class of the user's."""
    owner = next(each for each in kind.__mro__ if method in vars(each))
    return not owner.__module__.startswith(f"{__package__}.")


def _followed_by(override: Any, work: Any) -> Any:
    @functools.wraps(override)
    def hook(self: Any, *arguments: Any, **options: Any) -> Any:
        before = _calls(self)[work.kept_for]
        result = override(self, *arguments, **options)
        if _calls(self)[work.kept_for] == before:
            work(self, *arguments, **options)
        return result

    hook.keeps = True  # type: ignore[attr-defined]
    return hook


def _calls(owner: Any) -> Counter[str]:
    return vars(owner).setdefault("_hook_calls", Counter())
