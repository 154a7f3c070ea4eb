"""The library's messages name Python keywords; the command's name its flags."""

import re
from collections.abc import Collection

_BOTH_SPELLINGS = re.compile(r"\b\w+=(\{[^}]*\}|\S*) \((--[\w-]+)\)")
_KEYWORD = re.compile(r"\b(\w+)=(True|False|'[^']*')")
_PLAIN_WORD = r"'[\w-]+'"
_NAME = re.compile(r"`(\w+)`|(?<![\w/.'-])([a-z]+_[a-z]+)(?![\w/.':-])")


def with_flags(message: str, flags: Collection[str]) -> str:
    """Turn `dayfirst=False` into `--no-dayfirst`, and so on, for the flags that a command has."""

    def flag(name: str) -> str:
        return f"--{name.replace('_', '-')}"

    def keyword(found: re.Match[str]) -> str:
        return _usage(flag(found[1]), found[2]) if flag(found[1]) in flags else found[0]

    def name(found: re.Match[str]) -> str:
        spelled = flag(found[1] or found[2])
        return spelled if spelled in flags else found[0]

    message = _BOTH_SPELLINGS.sub(lambda found: _usage(found[2], found[1]), message)
    return _NAME.sub(name, _KEYWORD.sub(keyword, message))


def counted(account: dict[str, int]) -> str:
    """Such as "3 crossed, 1 expired"."""
    return ", ".join(f"{count} {reason}" for reason, count in account.items())


def _usage(flag: str, value: str) -> str:
    if value in ("", "True", "False"):
        return f"--no-{flag[2:]}" if value == "False" else flag
    if value.startswith("{"):
        pairs = re.findall(r"['\"](\w+)['\"]: *([^,}]+)", value)
        return f"{flag} {','.join(f'{meaning}={column}' for meaning, column in pairs)}".rstrip()
    return f"{flag} {value[1:-1] if re.fullmatch(_PLAIN_WORD, value) else value}"
