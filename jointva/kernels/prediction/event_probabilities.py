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
def _exit_masses(arena: Arena, mesh: Mesh, state: int, masses: Matrix, first: int, n_nodes: int) -> Vector:
    """Returns the masses of all the events that leave a state, summed, at some consecutive nodes."""
    exit_masses = zero_vector(arena, n_nodes)
    for event in range(len(mesh.events)):
        if mesh.events[event, 0] == state:
            add_scaled(exit_masses, splat(1.0), masses[event][first : first + n_nodes])
    return exit_masses


@routine
def _up_to_nodes(arena: Arena, mesh: Mesh, masses: Vector) -> Vector:
    """Returns the integral up to each node of a subinterval, from the masses at all of them."""
    n_nodes = len(masses)
    table = mesh.table_start[n_nodes]
    so_far = zero_vector(arena, n_nodes)
    for q in range(n_nodes):
        for r in range(n_nodes):
            so_far[q] += mesh.partial_sums[table + q * n_nodes + r] * masses[r]
    return so_far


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
    exit_masses = _exit_masses(arena, mesh, state, masses, 0, n_nodes)
    whole = total_of(exit_masses)
    so_far = _up_to_nodes(arena, mesh, exit_masses)
    for q in range(n_nodes):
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
def _leave_by_entry(
    arena: Arena, mesh: Mesh, state: int, piece: int, sums: Matrix, staying: Vector, inflow: Matrix, current: Vector
) -> Vector:
    """Does what `_leave_state` does, for a state whose hazards depend on when it was entered.

    ``piece`` is the subinterval's position among all. ``staying`` holds the chance of having entered at each time so
    far and not yet left, and is brought up to date. In ``sums``, the masses of the events that leave the state become
    the probabilities of leaving at those nodes.
    """
    n_events = len(mesh.events)
    mark = arena[0]
    for stretch in range(mesh.first_stretch[state, piece], mesh.first_stretch[state, piece + 1]):
        entry = mesh.stretches[stretch, 0]
        first = mesh.stretches[stretch, 1]
        exit_masses = _exit_masses(arena, mesh, state, sums, first, mesh.stretches[stretch, 2])
        whole = total_of(exit_masses)
        survival = _up_to_nodes(arena, mesh, exit_masses)
        for q in range(len(survival)):
            survival[q] = exp(-1.0 * at_most(at_least(survival[q], 0.0), whole))

        at_end = staying[entry] * exp(-1.0 * whole)
        scale = (staying[entry] - at_end) / dot(exit_masses, survival)
        staying[entry] = at_end
        for event in range(n_events):
            if mesh.events[event, 0] == state:
                for q in range(len(survival)):
                    sums[event, first + q] = scale * (sums[event, first + q] * survival[q])
        arena[0] = mark

    # What leaves is shared among the subinterval's own nodes.
    gain = new_vector(arena, inflow.shape[1])
    assign(gain, inflow[state])
    for event in range(n_events):
        if mesh.events[event, 0] == state:
            for share in range(mesh.first_share[state, piece], mesh.first_share[state, piece + 1]):
                node = mesh.share_places[share, 1]
                flow = mesh.share_weights[share] * sums[event, mesh.share_places[share, 0]]
                inflow[mesh.events[event, 1], node] += flow
                gain[node] -= flow
                current[len(inflow) + event] += flow

    at_nodes = _up_to_nodes(arena, mesh, gain)
    for q in range(len(at_nodes)):
        at_nodes[q] = at_least(current[state] + at_nodes[q], 0.0)
    current[state] = at_least(total_of(staying), 0.0)
    return at_nodes


@routine
def _rate_by_entry(mesh: Mesh, state: int, group: int, hazards: Vector, staying: Vector) -> Pack:
    """Returns an event's rate at one time: its hazard after each entry, times the chance of staying since then."""
    rate = splat(0.0)
    for share in range(mesh.first_share[state, group], mesh.first_share[state, group + 1]):
        hazard = mesh.share_weights[share] * hazards[mesh.share_places[share, 0]]
        rate += hazard * staying[mesh.share_places[share, 1]]
    return at_least(rate, 0.0)


@routine
def _restarts(mesh: Mesh, state: int) -> bool:
    """Returns whether a transition out of a state is on gap time."""
    return 0 <= state < len(mesh.restarts) and mesh.restarts[state] > 0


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

    # For `_leave_by_entry`. A state was entered before the landmark, or is entered at one of the nodes.
    n_entries = 1
    for piece in range(first_subinterval, first_subinterval + n_subintervals):
        n_entries += mesh.n_nodes[piece]
    staying = zero_matrix(arena, len(mesh.restarts), n_entries)
    if _restarts(mesh, mesh.state[position]):
        staying[mesh.state[position], 0] = splat(1.0)

    subinterval = 0
    first_node = 0
    mark = arena[0]
    for time in range(mesh.subintervals_before.shape[1]):
        while subinterval < mesh.subintervals_before[position, time]:
            arena[0] = mark
            piece = first_subinterval + subinterval
            n_nodes = mesh.n_nodes[piece]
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
                elif _restarts(mesh, state):
                    so_far = staying[state][0 : 1 + first_node + n_nodes]
                    assign(so_far[1 + first_node : len(so_far)], inflow[state])
                    in_state = _leave_by_entry(arena, mesh, state, piece, sums, so_far, inflow, current)
                    add_scaled(alive, splat(1.0), in_state)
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
            if _restarts(mesh, source):
                group = len(mesh.n_nodes) + position * mesh.subintervals_before.shape[1] + time
                current[n_states + n_events + event] = _rate_by_entry(mesh, source, group, hazards, staying[source])
                continue
            if source == RENEWING:
                hazard = dot(waiting[event], hazards[time * (n_subintervals + 1) : len(hazards)])
            else:
                hazard = hazards[time]
            at_risk = current[source] if source >= 0 else total_of(current[0:n_transient])
            current[n_states + n_events + event] = hazard * at_risk
        assign(values[time * width : (time + 1) * width], current)
