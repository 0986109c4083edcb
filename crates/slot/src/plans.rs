//! FFTs of several sizes, which are kept from slot to slot.

use qchest_core::{Geometry, internal::Dft};

#[derive(Default)]
pub(crate) struct Plans {
    all: Vec<(usize, Dft<f32>)>,
    /// The usual ones up to this size are all there.
    planned: usize,
}

impl Plans {
    /// Plans the rising `usual` sizes up to the `most`, so that none has to wait for its plan.
    pub(crate) fn plan(&mut self, usual: impl Iterator<Item = usize>, most: usize) {
        if most > self.planned {
            usual.take_while(|&size| size <= most).for_each(|size| _ = self.of(size));
            self.planned = most;
        }
    }

    /// That of any size.
    pub(crate) fn of(&mut self, size: usize) -> &mut Dft<f32> {
        let at = self.all.iter().position(|(own, _)| *own == size).unwrap_or(self.all.len());
        self.all.extend((at == self.all.len()).then(|| (size, Dft::new(Geometry::signal(size)))));
        &mut self.all[at].1
    }
}
