"""Long cases, and further seeds of cases that every run has. `pytest -m study` runs them."""

STUDIES = (
    "test_pooling_with_many_units_changed_at_once[1e-06]",
    "test_a_smaller_delta_never_gives_a_better_optimum",
    "test_known_plan[B6 fourth moment]",
    "test_the_reservoir",
    "test_a_better_plan_on_a_kink_is_found[0.01-rival0]",
    "test_the_pooling_example_fails_in_two_ways[1]",
    "test_a_plan_cannot_hide_a_narrow_failure_in_a_corner[1]",
    *(f"test_a_demand_that_is_seldom_below_the_production_still_counts[{seed}]" for seed in (1, 2, 3)),
    *(f"test_a_plateau_cannot_hide_the_slivers_at_its_edges[{seed}]" for seed in (0, 1, 2, 3)),
    *(f"test_no_answer_depends_on_the_units_of_one_entry[{seed}]" for seed in (2, 3)),
    *(f"test_a_swarm_in_single_precision[{name}]" for name in ("B1", "B6")),
    "test_engineering_models[acopf9]",
    "test_impact[0.5]",
)
