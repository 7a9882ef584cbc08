# A choice of units to build, with uncertain yields and demand.
# Every key but _target_ is an argument of the class, and can be set as problem.KEY=VALUE.
_target_: torchrcc.problems.plant_design.PlantDesign
capacity: [40, 60, 90, 120, 200]  # this and the next three have an entry for each unit
fixed_cost: [30, 38, 55, 60, 150]
mean_yield: [0.92, 0.90, 0.85, 0.80, 0.88]
yield_deviation: [0.005, 0.01, 0.01, 0.03, 0.01]
demand: 130.0
demand_deviation: 4.0
delta: 0.05
