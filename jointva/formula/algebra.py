"""The algebra of terms: expands sums, products, nestings and powers of numbered factors.

A few characters can stand for more terms than there is time to list: ``(x1 + ... + x25)^8`` has 1.8 million. So each
part of a formula is expanded only as far as the whole could still be within its limit.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

# A term is keyed by its set of factors, as the bits of an integer. Its value lists them in the order written.
Terms = dict[int, tuple[int, ...]]

# These two hold even for terms that a later step would remove or merge.
MOST_INTERMEDIATE_TERMS = 100_000
_MOST_PRODUCTS_IN_A_STEP = 5_000_000


class TooManyTermsError(Exception):
    """The expansion was given up. ``is_certain`` is false if later steps might have brought it within the limit."""

    def __init__(self, is_certain: bool) -> None:
        super().__init__()
        self.is_certain = is_certain


@dataclass(frozen=True)
class Step:
    """An operator and its right operand. For ``^`` the operand is the power."""

    operator: str  # +, -, *, :, /, %in% or ^
    operand: "Algebra"


@dataclass(frozen=True)
class Chain:
    """Steps that apply from left to right. They are a flat list, so that a long formula needs no deep recursion."""

    first: "Algebra"
    steps: tuple[Step, ...]

    @cached_property
    def factors(self) -> tuple[int, ...]:
        """Each factor, as often as it is written."""
        operands = [self.first, *(step.operand for step in self.steps if step.operator != "^")]
        return tuple(chain.from_iterable(map(factors_of, operands)))


Algebra = int | Chain  # an integer is the number of a factor


def factors_of(algebra: Algebra) -> tuple[int, ...]:
    """Each factor, as often as it is written."""
    return (algebra,) if isinstance(algebra, int) else algebra.factors


def _require_within(terms: Terms, most: int) -> None:
    if len(terms) > most:
        raise TooManyTermsError(is_certain=most < MOST_INTERMEDIATE_TERMS)


def _add(terms: Terms, others: Terms) -> Terms:
    """Adds in place. A term that is there already keeps its place and its order of factors."""
    for key, factors in others.items():
        terms.setdefault(key, factors)
    return terms


def _products(left: Terms, right: Terms, most: int) -> Terms:
    """Each term on the left times each on the right. A factor that is in both counts once."""
    if len(left) * len(right) > _MOST_PRODUCTS_IN_A_STEP:
        raise TooManyTermsError(is_certain=False)
    products: Terms = {}
    for left_key, left_factors in left.items():
        for right_key, right_factors in right.items():
            if (key := left_key | right_key) not in products:
                factors = left_factors + right_factors
                products[key] = tuple(dict.fromkeys(factors)) if left_key & right_key else factors
        _require_within(products, most)
    return products


def _as_one_term(terms: Iterable[tuple[int, ...]]) -> Terms:
    """The product of all the terms' factors."""
    factors = tuple(dict.fromkeys(chain.from_iterable(terms)))
    return {sum(1 << factor for factor in factors): factors}


def _power(base: Terms, power: int, most: int) -> Terms:
    terms = base
    for _ in range(power - 1):
        previous = terms
        terms = _products(previous, base, most)
        if list(terms.values()) == list(previous.values()):
            break
    return terms


def _apply(terms: Terms, step: Step, most: int, n_shared: int) -> Terms:
    """One step other than - and /. ``n_shared`` counts the factors that both of its sides have."""
    if step.operator == "^":
        assert isinstance(step.operand, int)
        return _power(terms, step.operand, most)
    if step.operator == "+":
        return _add(terms, _expand(step.operand, most))
    if step.operator == "*":
        right = _expand(step.operand, most)
        products = _products(terms, right, most)
        return _add(_add(terms, right), products)
    if step.operator == "%in%":  # R nests in all the factors on the right at once
        return _products(terms, _as_one_term(expand(step.operand, MOST_INTERMEDIATE_TERMS)), most)
    return _products(terms, _expand(step.operand, most << n_shared), most)


def _count_shared_factors(algebra: Chain) -> list[int]:
    """For each step, the number of factors that are on both of its sides."""
    earlier = set(factors_of(algebra.first))
    counts = []
    for step in algebra.steps:
        factors = set() if step.operator == "^" else set(factors_of(step.operand))
        counts.append(len(factors & earlier))
        earlier |= factors
    return counts


def _expand(algebra: Algebra, most: int) -> Terms:
    if isinstance(algebra, int):
        return {1 << algebra: (algebra,)}
    n_shared = _count_shared_factors(algebra)
    removed = {
        place: _expand(step.operand, MOST_INTERMEDIATE_TERMS)
        for place, step in enumerate(algebra.steps)
        if step.operator == "-"
    }

    # Only two kinds of step can leave fewer terms than they were given. A removal takes away at most its own terms.
    # A product merges terms that differ only in the factors that its sides share, so at most 2^shared into one.
    ceilings = [min(most, MOST_INTERMEDIATE_TERMS)]
    for place, step in reversed(list(enumerate(algebra.steps))):
        ceiling = ceilings[-1] + len(removed.get(place, ()))
        if step.operator in (":", "%in%"):
            ceiling <<= n_shared[place]
        ceilings.append(min(ceiling, MOST_INTERMEDIATE_TERMS))

    terms = _expand(algebra.first, ceilings.pop())
    nest: Terms = {}  # the product of all factors so far, which a run of / hands on from step to step
    for place, step in enumerate(algebra.steps):
        ceiling = ceilings.pop()
        if step.operator == "-":
            for key in removed[place]:
                terms.pop(key, None)
        elif step.operator == "/":
            if place == 0 or algebra.steps[place - 1].operator != "/":
                nest = _as_one_term(terms.values())
            nested = _products(nest, _expand(step.operand, ceiling << n_shared[place]), ceiling)
            nest = _as_one_term([*nest.values(), *nested.values()])
            terms = _add(terms, nested)
        else:
            terms = _apply(terms, step, ceiling, n_shared[place])
        _require_within(terms, ceiling)
    return terms


def expand(algebra: Algebra, most: int) -> list[tuple[int, ...]]:
    """The terms by rising degree, as R orders them. Raises `TooManyTermsError` if there are more than ``most``."""
    return sorted(_expand(algebra, most).values(), key=len)
