"""Running the statements of a MATPOWER case file: assignments and `if`, nothing else."""

import re

import numpy as np

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.formats.matlab import (
    MAX_NESTING,
    Interpreter,
    Struct,
    Unknown,
    Value,
    known,
    numeric,
)
from capalloc_cli.readers.formats.matlab_values import (
    CONSTANTS,
    FUNCTIONS,
    STATEMENT_ENDS,
    FatalScriptError,
    Lexer,
    ScriptError,
    scalar,
)

MAX_ERRORS = 50

# These show or solve a case, and cannot change the variables that they are given.
_HARMLESS_FUNCTIONS = frozenset(
    {"clc", "close", "disp", "display", "format", "fprintf", "tic", "toc", "warning"}
    | {"figure", "plot", "bar", "grid", "hold", "legend", "title", "xlabel", "ylabel"}
    | {"mpoption", "runpf", "rundcpf", "runopf", "rundcopf", "printpf", "get_losses"}
    | {"min", "max", "mean", "real", "imag"}
)
_RUNS_OTHER_CODE = {"assignin", "cellfun", "eval", "evalc", "evalin", "feval", "run", "str2func"}
_UNREAD_BLOCKS = {"do", "for", "parfor", "switch", "try", "unwind_protect", "while"}
_BLOCK_ENDS = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch")
_FUNCTION_NAME = re.compile(r"function\b(?<![^\s;,]function)(?:[^\n=%(]{0,500}+=)?[ \t]*+(\w++)")
_CURE = "only arithmetic, indexing and `if` are read; rewrite it, or save the case with savecase"


class MatpowerScript:
    """Runs a case file. Only a statement that `used_fields` cannot depend on may fail."""

    def __init__(self, source: str, name: str, used_fields: frozenset[str]) -> None:
        self._lexer = Lexer(source)
        self._interpreter = Interpreter(self._lexer)
        self._name = name
        self._used_fields = used_fields
        self._errors: list[ScriptError] = []
        self._outputs: list[str] = []
        self._open_ifs = 0
        self._offsets: dict[str, int] = {}
        self._passed_over: dict[str, int] = {}  # the names in such statements, and their offsets
        self._nested_functions: set[str] = set()

    def run(self) -> Struct:
        """The case's fields."""
        try:
            with np.errstate(all="ignore"):
                while self._statement() and len(self._errors) < MAX_ERRORS:
                    pass
        except ScriptError as error:
            self._errors.append(error)
        self._check_own_functions()
        if self._errors:
            raise InputError(*map(self._problem, dict.fromkeys(self._errors)))
        variables = self._interpreter.variables
        case = variables.get(self._outputs[0] if self._outputs else "mpc")
        if isinstance(case, dict):
            return case
        if len(self._outputs) < len(_VERSION_1_OUTPUTS):
            return variables
        # Version 1 of the format returns each matrix by itself, and they go by position.
        outputs = dict(zip(_VERSION_1_OUTPUTS, self._outputs, strict=False))
        self._offsets = {f: self._offsets[n] for f, n in outputs.items() if n in self._offsets}
        return {field: variables[name] for field, name in outputs.items() if name in variables}

    def place_of(self, field: str) -> str:
        """Where the field was last set."""
        offset = self._offsets.get(field)
        return "" if offset is None else f"line {self._lexer.line_of(offset)}"

    def _problem(self, error: ScriptError) -> Problem:
        line = self._lexer.line_of(error.offset or self._lexer.token.start)
        return Problem(self._name, f"line {line}", str(error))

    def _statement(self) -> bool:
        """Run one statement; False at the end of the case."""
        lexer, variables = self._lexer, self._interpreter.variables
        word = lexer.token.text
        if word == "" and self._open_ifs:
            raise FatalScriptError("an `if` has no `end`")
        if word in ("", "return"):
            return False
        if word == "function" and (self._outputs or variables):
            return self._skip_function()
        if word in STATEMENT_ENDS:
            lexer.take()
        elif word == "function":
            self._function_header()
        elif word in ("if", "else", "elseif", "end", "endif", "endfunction"):
            return self._conditional(word)
        elif word in _UNREAD_BLOCKS:
            raise FatalScriptError(f"`{word}` could change the data: {_CURE}")
        elif word == "define_constants":
            lexer.take()
            for constants in INDEX_FUNCTIONS.values():
                variables.update({name: scalar(value) for name, value in constants.items()})
        else:
            self._simple_statement()
        return True

    def _function_header(self) -> None:
        self._lexer.take()
        is_list = self._lexer.token.text == "["
        self._outputs = self._name_list() if is_list else [self._lexer.take_name()]
        self._lexer.skip_statement()

    def _skip_function(self) -> bool:
        """Statements may follow a function that has an `end`. False where it has none."""
        header = _FUNCTION_NAME.match(self._lexer.source, self._lexer.token.start)
        try:
            self._lexer.skip_statement()
            self._skip_branch(stops=set())
        except FatalScriptError:
            if self._lexer.token.kind != "eof":
                raise
            return False
        if header and self._outputs:
            self._nested_functions.add(header[1])
        return True

    def _check_own_functions(self) -> None:
        """A nested function shares the case's variables, and any may hide one of MATLAB's."""
        for name in sorted(self._nested_functions & self._passed_over.keys()):
            message = f"{name!r} could change the data: {_CURE}"
            self._errors.append(ScriptError(message, self._passed_over[name]))
        for header in _FUNCTION_NAME.finditer(self._lexer.source):
            if header[1] in (*FUNCTIONS, *CONSTANTS, *INDEX_FUNCTIONS):
                message = f"the file has its own {header[1]!r}: {_CURE}"
                self._errors.append(ScriptError(message, header.start(1)))

    def _name_list(self) -> list[str]:
        lexer = self._lexer
        lexer.expect("[")
        names: list[str] = []
        while not (names and lexer.accept("]")):
            names.append("~" if lexer.accept("~") else lexer.take_name())
            lexer.accept(",")
        return names

    def _conditional(self, word: str) -> bool:
        self._lexer.take()
        if word == "if":
            while word in ("if", "elseif") and not self._condition():
                word = self._skip_branch(stops={"else", "elseif"})
            self._open_ifs += word not in _BLOCK_ENDS
        elif self._open_ifs:
            self._open_ifs -= 1
            if word in ("else", "elseif"):
                self._skip_branch(stops=set())
        elif self._outputs and word in ("end", "endfunction"):
            return False
        else:
            raise FatalScriptError(f"`{word}` closes no `if`")
        return True

    def _condition(self) -> bool:
        value = numeric(self._interpreter.expression())
        self._expect_statement_end()
        if np.isnan(value).any():
            raise ScriptError("the condition is NaN")
        return bool(value.size and value.all())

    def _skip_branch(self, stops: set[str]) -> str:
        """Pass the statements up to this `if`'s end or one of `stops`, and give that word."""
        lexer, depth = self._lexer, 0
        while lexer.token.kind != "eof":
            word = lexer.token.text
            if depth == 0 and word in stops | _BLOCK_ENDS:
                return lexer.take().text
            depth += (word in ("if", "function", *_UNREAD_BLOCKS)) - (word in _BLOCK_ENDS)
            if word in (*STATEMENT_ENDS, "else", "try", "otherwise"):
                lexer.take()
            else:
                lexer.skip_statement()
        raise FatalScriptError("an `if` has no `end`")

    def _simple_statement(self) -> None:
        lexer = self._lexer
        start = lexer.token
        path: list[str] = []
        try:
            if start.text == "[":
                self._assign_column_names()
            else:
                while not path or lexer.accept("."):
                    path.append(lexer.take_name())
                if len(path) > MAX_NESTING:
                    raise FatalScriptError(f"fields nest deeper than the limit of {MAX_NESTING}")
                self._offsets[path[min(len(path) - 1, 1)]] = start.start
                self._assign(path)
        except FatalScriptError:
            raise
        except ScriptError as error:
            error.offset = error.offset or lexer.token.start
            lexer.seek(start.start)
            names = lexer.skip_statement()
            self._passed_over |= dict.fromkeys(names, start.start)
            is_harmless = self._is_harmless(path, lexer.source[start.start : error.offset])
            if names & _RUNS_OTHER_CODE or not is_harmless:
                self._errors.append(error)
            if path:
                self._store(path[:2], Unknown(error))

    def _is_harmless(self, path: list[str], read_so_far: str) -> bool:
        """Whether a failed statement can change no data but through a value that is marked."""
        if len(path) > 1:
            return path[1] not in self._used_fields
        if not path or path[0] in self._used_fields or path[0] in (*self._outputs, "mpc"):
            return False
        if path[0] in ("clear", "clearvars"):
            variables = self._interpreter.variables.values()
            return all(isinstance(value, Unknown) for value in variables)
        _, is_assignment, value = read_so_far.partition("=")
        if not is_assignment:
            return path[0] in _HARMLESS_FUNCTIONS
        # The variable is marked as unknown, so any use of it in the data is refused.
        return not value.strip() or re.split(r"\W+", value.strip())[-1] in _HARMLESS_FUNCTIONS

    def _assign_column_names(self) -> None:
        names = self._name_list()
        self._lexer.expect("=")
        function = self._lexer.take_name()
        values = INDEX_FUNCTIONS.get(function, {}).values()
        if len(names) > len(values):
            raise ScriptError(f"the results of {function!r} are not known: {_CURE}")
        if self._lexer.accept("("):
            self._lexer.expect(")")
        self._expect_statement_end()
        self._interpreter.variables.update(zip(names, map(scalar, values), strict=False))

    def _assign(self, path: list[str]) -> None:
        lexer, interpreter = self._lexer, self._interpreter
        target = self._fetch(path) if lexer.token.text != "=" else None
        if lexer.token.text in STATEMENT_ENDS and target is not None:
            return  # the statement only displays a variable
        if lexer.token.text != "=" and (lexer.token.text != "(" or target is None):
            raise ScriptError(f"{'.'.join(path)!r} could change the data: {_CURE}")
        if lexer.accept("="):
            value = interpreter.expression()
        else:
            assert target is not None
            matrix = numeric(target)
            indices = interpreter.indices(matrix)
            lexer.expect("=")
            is_deletion = lexer.token.text == "[" and lexer.token_at(lexer.token.end).text == "]"
            value = numeric(interpreter.expression())
            if is_deletion and value.size == 0:
                value = interpreter.calculator.delete(matrix, indices)
            else:
                value = interpreter.calculator.assign(matrix, indices, value)
        self._expect_statement_end()
        self._store(path, value)

    def _expect_statement_end(self) -> None:
        if self._lexer.token.text not in STATEMENT_ENDS:
            raise ScriptError(f"{self._lexer.token} is not understood here: {_CURE}")

    def _fetch(self, path: list[str]) -> Value | None:
        value: Value = self._interpreter.variables
        for key in path:
            if not isinstance(value, dict) or key not in value:
                return None
            value = known(value[key])
        return value

    def _store(self, path: list[str], value: Value) -> None:
        struct = self._interpreter.variables
        for key in path[:-1]:
            inner = struct.get(key)
            if isinstance(inner, Unknown):
                return
            # Another variable may share the struct.
            copy = dict(inner) if isinstance(inner, dict) else {}
            self._interpreter.calculator.spend(len(copy))
            struct[key] = copy
            struct = copy
        struct[path[-1]] = value


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


BUS_TYPES = _numbered("PQ PV REF NONE")
BUS = _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
GEN = _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
BRANCH = _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")

# What each function returns, in the order that it does: not always the order of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": BUS_TYPES | BUS | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": BRANCH
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": GEN
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
