"""Follows a subject's states and events through its future, for given random effects.

The future is cut into subintervals, each with its nodes. A node's mass is its weight times the hazard there. The vector
``current`` holds the states' probabilities, then the events' expected numbers so far, and then the events' rates.
"""

from ..blocks import Arena, Matrix, Vector, new_matrix, new_vector, zero_matrix, zero_vector
from ..compiling import routine
from ..lanes import Pack, at_least, at_most, exp, splat, where
from ..linalg import add_scaled, assign, dot, total_of
from .records import RENEWING, LinearTerms, Mesh


@routine
def _leave_state(arena: Arena, mesh: Mesh, state: int, masses: Matrix, inflow: Matrix, current: Vector) -> Vector:
    """Takes a state through one subinterval, and returns its probability at the nodes.

    ``masses`` is (events, nodes). ``inflow`` is (states, nodes), and gains the probability that leaves this state.
    What leaves is what does not stay, so the probabilities sum to one whatever the rule's error.
    """
    n_nodes = masses.shape[1]
    n_states = len(inflow)
    entering = inflow[state]
    table = mesh.table_start[n_nodes]

    # The cumulative hazard of leaving: over the whole subinterval, and up to each node
    exit_masses = zero_vector(arena, n_nodes)
    for event in range(len(masses)):
        if mesh.events[event, 0] == state:
            add_scaled(exit_masses, splat(1.0), masses[event])
    whole = total_of(exit_masses)
    so_far = zero_vector(arena, n_nodes)
    for q in range(n_nodes):
        for r in range(n_nodes):
            so_far[q] += mesh.partial_sums[table + q * n_nodes + r] * exit_masses[r]
        so_far[q] = at_most(at_least(so_far[q], 0.0), whole)

    # The probability of the state at the end and at each node: of those who began in it, and of those who entered
    at_end = current[state] * exp(-1.0 * whole)
    at_nodes = new_vector(arena, n_nodes)
    for q in range(n_nodes):
        at_nodes[q] = current[state] * exp(-1.0 * so_far[q])
        if state > 0:  # nothing leads to the first state
            at_end += entering[q] * exp(so_far[q] - whole)
            for r in range(n_nodes):
                decay = exp(at_most(so_far[r] - so_far[q], 5.0))
                at_nodes[q] += mesh.partial_sums[table + q * n_nodes + r] * entering[r] * decay
        at_nodes[q] = at_least(at_nodes[q], 1e-150)

    # What leaves is shared among the events and the nodes.
    scale = at_least(current[state] + total_of(entering) - at_end, 0.0) / dot(exit_masses, at_nodes)
    current[state] = at_end
    for event in range(len(masses)):
        if mesh.events[event, 0] == state:
            for q in range(n_nodes):
                flow = scale * masses[event, q] * at_nodes[q]
                inflow[mesh.events[event, 1], q] += flow
                current[n_states + event] += flow
    return at_nodes


@routine
def _renew(waiting: Vector, hazards: Vector, cell: int) -> Pack:
    """Returns the expected number of events on gap time in one subinterval (a cell), by the renewal equation.

    ``waiting`` holds the chance that the latest event was before the landmark, and then in each cell; it is brought up
    to date. ``hazards`` holds this cell's cumulative hazard in each of those cases. The factor for repeats within the
    cell is exact for a constant hazard.
    """
    arrivals = splat(0.0)
    for latest in range(cell + 1):
        leaving = waiting[latest] * (1.0 - exp(-1.0 * hazards[latest]))
        arrivals += leaving
        waiting[latest] -= leaving
    waiting[cell + 1] = arrivals
    whole = 2.0 * hazards[cell + 1]  # that hazard runs from the middle of the cell
    repeats = where(whole < 1e-4, 1.0 + 0.5 * whole, whole / (1.0 - exp(-1.0 * whole)))
    return arrivals * repeats


@routine
def follow_events(arena: Arena, future: LinearTerms, mesh: Mesh, position: int, eta: Vector, values: Vector) -> None:
    """Fills ``values``, time after time, with the states' probabilities, the events' expected numbers and their rates.

    The future has a block for each event's masses and then, if rates are wanted, one for each event's hazards.
    """
    n_events = len(mesh.events)
    n_states = mesh.n_states
    n_transient = mesh.n_transient
    width = n_states + 2 * n_events
    first_subinterval = mesh.first_subinterval[position]
    n_subintervals = mesh.first_subinterval[position + 1] - first_subinterval

    sums = zero_matrix(arena, len(future.kinds), mesh.n_slots[position])
    q = 0
    for block in range(len(future.kinds)):
        for row in range(future.first[block, position], future.first[block, position + 1]):
            sums[block, future.slots[row]] += exp(eta[q])
            q += 1

    current = zero_vector(arena, width)
    current[mesh.state[position]] = splat(1.0)
    waiting = zero_matrix(arena, n_events, n_subintervals + 1)  # for `_renew`
    for event in range(n_events):
        waiting[event, 0] = splat(1.0)

    subinterval = 0
    first_node = 0
    mark = arena[0]
    for time in range(mesh.subintervals_before.shape[1]):
        while subinterval < mesh.subintervals_before[position, time]:
            arena[0] = mark
            n_nodes = mesh.n_nodes[first_subinterval + subinterval]
            alive_before = total_of(current[0:n_transient])
            masses = new_matrix(arena, n_events, n_nodes)
            for event in range(n_events):
                assign(masses[event], sums[event][first_node : first_node + n_nodes])

            # Each state comes after all that lead to it, so its inflow is complete by its turn.
            inflow = zero_matrix(arena, n_states, n_nodes)
            alive = zero_vector(arena, n_nodes)
            for state in range(mesh.state[position], n_states):
                if n_states == 1:
                    for node in range(n_nodes):
                        alive[node] = splat(1.0)
                elif state < n_transient:
                    add_scaled(alive, splat(1.0), _leave_state(arena, mesh, state, masses, inflow, current))
                else:
                    current[state] += total_of(inflow[state])

            # Recurrent events count while the subject is alive.
            for event in range(n_events):
                if mesh.events[event, 0] == RENEWING:
                    first_slot = subinterval * (subinterval + 3) // 2
                    expected = _renew(waiting[event], sums[event][first_slot : sums.shape[1]], subinterval)
                    current[n_states + event] += 0.5 * (alive_before + total_of(current[0:n_transient])) * expected
                elif mesh.events[event, 0] < 0:
                    current[n_states + event] += dot(masses[event], alive)
            subinterval += 1
            first_node += n_nodes

        # An event's rate is its hazard times the chance of being at risk.
        for event in range(len(sums) - n_events):
            source = mesh.events[event, 0]
            hazards = sums[n_events + event]
            if source == RENEWING:
                hazard = dot(waiting[event], hazards[time * (n_subintervals + 1) : len(hazards)])
            else:
                hazard = hazards[time]
            at_risk = current[source] if source >= 0 else total_of(current[0:n_transient])
            current[n_states + n_events + event] = hazard * at_risk
        assign(values[time * width : (time + 1) * width], current)
