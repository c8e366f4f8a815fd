# The rule set of Trier 2009, section 3. Its thresholds are the digital numbers of one 11-bit
# QuickBird scene, so calibrate it with training= for any other image.
format: 1
grey_step: 8
least_membership: 0.1
segmentation:
  - {scale: 20, shape: 0.1, compactness: 0.5, weights: {pan: 1}}
  - {scale: 50, shape: 0.1, compactness: 0.5, weights: {pan: 1, nir: 1, red: 1, green: 1, blue: 1}}
classes:
  water:
    when:
      homogeneity: {above: [0.75, 0.85]}
      mean.nir: {below: [100, 110]}
      ndvi: {below: [0.15, 0.18]}
  ground:
    when: {not: water}
    classes:
      vegetation:
        when:
          mean.green: {below: [330, 400]}
          ndvi: {above: [0.26, 0.34]}
        classes:
          trees:
            when:
              homogeneity: {below: [0.26, 0.4]}
              ndvi: {above: [0.45, 0.5]}
          tree_shadow:
            when:
              mean.pan: {below: [180, 200]}
              border.trees: {above: [0, 0.2]}
          shadow:
            when:
              mean.pan: {below: [150, 220]}
              border.trees: {below: [0, 0.1]}
          little_vegetation:
            when:
              mean.pan: {above: [180, 220]}
              ndvi: {below: [0.4, 0.55]}
              not: water_edge_vegetation
          grass:
            when:
              mean.pan: {above: [250, 300]}
              not: {or: [little_vegetation, tree_shadow, trees]}
      grey_area:
        when: {not: vegetation}
        classes:
          impervious:
            when: {not: shadows_and_water}
          shadows_and_water:
            when:
              mean.blue: {below: [180, 210]}
            classes:
              shadow_2:
                when: {not: water_edge}
              water_edge:
                when:
                  mean.nir: {below: [90, 100]}
                  border.water: {above: [0.1, 0.3]}
                classes:
                  water_edge_vegetation:
                    when:
                      mean.pan: {below: [140, 190]}
                      border.water: {above: [0.2, 0.4]}
                  water_edge_no_vegetation:
                    when: {not: water_edge_vegetation}
cleanup:
  - {class: unclassified, when: {border.trees: {above: 0.5}}, becomes: tree_shadow}
  - {class: grass, when: {homogeneity: {at_most: 0.21}}, becomes: trees}
  - {class: trees, when: {homogeneity: {at_least: 0.45}}, becomes: grass}
  - {class: shadow, when: {border.trees: {above: 0.3}}, becomes: tree_shadow}
  - {class: shadow, when: {border.tree_shadow: {above: 0.3}}, becomes: tree_shadow}
  - {class: impervious, when: {ndvi: {above: 0.55}}, becomes: grass}
merge:
  grass: [grass]
  trees: [trees, tree_shadow, water_edge_vegetation]
  little_vegetation: [little_vegetation]
  grey: [impervious, shadow, shadow_2]
  water: [water, water_edge_no_vegetation, unclassified]
overhang:
  ndvi: {above: [0.45, 0.5]}
