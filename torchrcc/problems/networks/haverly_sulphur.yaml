name: haverly_sulphur
source: Haverly, 1978, with synthetic ranges and spreads for the sulphur
delta: 0.05
qualities: [sulphur]
inputs:
  - {name: c1, cost: 6, max: 300, quality: {sulphur: {lower: 2.5, upper: 3.5, mean: 3, std: 0.1}}}
  - {name: c2, cost: 16, max: 300, quality: {sulphur: {lower: 0.7, upper: 1.3, mean: 1, std: 0.05}}}
  - {name: c3, cost: 10, max: 300, quality: {sulphur: {lower: 1.5, upper: 2.5, mean: 2, std: 0.1}}}
pools:
  - {name: o1, capacity: 300}
products:
  - {name: p1, price: 9, max: 100, quality_max: {sulphur: 2.5}}
  - {name: p2, price: 15, max: 200, quality_max: {sulphur: 1.5}}
arcs:
  - {from: c1, to: o1}
  - {from: c2, to: o1}
  - {from: o1, to: p1}
  - {from: o1, to: p2}
  - {from: c3, to: p1}
  - {from: c3, to: p2}
