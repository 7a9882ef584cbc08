# A synthetic fuel blending plant.
format_version: 1
name: Fuel blending
history: history.csv
delta: 5%
qualities: [sulphur]
units: {flow: t/day, money: $/day, price: $/t, quality: {sulphur: "% by mass"}}

inputs:
  - name: Gasoil
    cost: {column: Gasoil cost, lower: 540, upper: 690}
    max: 500
    quality: {sulphur: 0.1}
  - name: Cycle oil
    cost: 480
    max: 350
    quality:
      sulphur: {column: Cycle oil sulphur, lower: 0.7, upper: 1.2}
  - name: Residue
    cost: 390
    max: 200
    quality: {sulphur: 2.4}

pools:
  - {name: Tank, capacity: 400}

products:
  - name: Marine
    price: 660
    max: 550
    demand: {column: Marine demand, lower: 320, upper: 520}
    storage_cost: 15
    quality_max: {sulphur: 0.5}
    delta: 2%
  - name: Boiler
    price: 560
    max: 200
    quality_max: {sulphur: 1.0}

arcs:
  - {from: Cycle oil, to: Tank}
  - {from: Residue, to: Tank}
  - {from: Tank, to: Marine}
  - {from: Tank, to: Boiler}
  - {from: Gasoil, to: Marine}
  - {from: Gasoil, to: Boiler, cost: 4}
