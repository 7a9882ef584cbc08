name: pooling
source: Parpas, Rustem and Pistikopoulos, 2007, section 4 and Table 1
delta: 0.05
qualities: [sulphur]
inputs:
  - {name: A, max: 300, quality: {sulphur: 3}, cost: {lower: 5, upper: 10, mean: 7.5, variance: 1}}
  - {name: B, max: 300, quality: {sulphur: 1}, cost: {lower: 10, upper: 20, mean: 15, variance: 4}}
  - {name: C, max: 300, quality: {sulphur: 4}, cost: {lower: 12, upper: 25, mean: 18, variance: 4}}
pools:
  - {name: pool}
products:
  - name: Q
    price: 100
    max: 300
    demand: {lower: 50, upper: 100, mean: 75, variance: 5}
    quadratic_storage_cost: 5
    quality_max: {sulphur: 2.5}
  - name: R
    price: 150
    max: 300
    demand: {lower: 100, upper: 200, mean: 150, variance: 20}
    quadratic_storage_cost: 8
    quality_max: {sulphur: 1.5}
arcs:
  - {from: A, to: pool}
  - {from: B, to: pool}
  - {from: pool, to: Q}
  - {from: pool, to: R}
  - {from: C, to: Q}
  - {from: C, to: R}
