//! From C's pointers to Rust's values, with all checks that can be made.

use bytemuck::{Pod, Zeroable};

use crate::error::{Error, QCHEST_ERROR_POINTER, QCHEST_ERROR_SIZE, Result, guarded};

/// A struct that claims more bytes has no size in it.
const MOST_BYTES: usize = 4096;

/// It lies in memory as C's float complex and C++'s `std::complex<float>` do.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[repr(C)]
pub struct Complex {
    /// The real part.
    pub re: f32,
    /// The imaginary part.
    pub im: f32,
}

// SAFETY: it is two floats, for which zeros are a value.
unsafe impl Zeroable for Complex {}
// SAFETY: it has C's layout and no padding, and any bits are two floats.
unsafe impl Pod for Complex {}

/// A struct that starts with its size, and may grow.
///
/// # Safety
///
/// It has C's layout, its first field is a `usize`, and any bits are a value of each field.
pub(crate) unsafe trait Growing: Copy {
    const NAME: &str;
    /// Its size in the first release that had it. Once it grows, this must be the offset of the first new field.
    const FIRST_SIZE: usize = size_of::<Self>();
}

fn check<T>(pointer: *const T, what: &str) -> Result<()> {
    match pointer.is_null() || !pointer.is_aligned() {
        true => Err(Error(
            QCHEST_ERROR_POINTER,
            format!("the pointer to {what} is null, or not aligned for its type"),
        )),
        false => Ok(()),
    }
}

fn check_count<T>(pointer: *const T, count: usize, what: &str) -> Result<()> {
    check(pointer, what)?;
    match count <= isize::MAX as usize / size_of::<T>() {
        true => Ok(()),
        false => Err(Error(
            QCHEST_ERROR_SIZE,
            format!("no memory holds {count} of {what}; check that count"),
        )),
    }
}

/// So many values, which need no pointer if they are none.
pub(crate) unsafe fn values<'a, T>(pointer: *const T, count: usize, what: &str) -> Result<&'a [T]> {
    if count == 0 {
        return Ok(&[]);
    }
    check_count(pointer, count, what)?;
    // SAFETY: the pointer is aligned and not null, and the caller vouches for the values.
    Ok(unsafe { std::slice::from_raw_parts(pointer, count) })
}

/// The same, or none if the pointer is null.
pub(crate) unsafe fn any_values<'a, T>(
    pointer: *const T,
    count: usize,
    what: &str,
) -> Result<&'a [T]> {
    // SAFETY: as the caller vouches.
    unsafe { values(pointer, if pointer.is_null() { 0 } else { count }, what) }
}

/// Room for so many values, which needs no pointer if they are none.
pub(crate) unsafe fn room<'a, T>(pointer: *mut T, count: usize, what: &str) -> Result<&'a mut [T]> {
    if count == 0 {
        return Ok(&mut []);
    }
    check_count(pointer, count, what)?;
    // SAFETY: the pointer is aligned and not null, and the caller vouches that nothing else uses that memory.
    Ok(unsafe { std::slice::from_raw_parts_mut(pointer, count) })
}

/// The object behind a handle.
pub(crate) unsafe fn shared<'a, T>(handle: *const T, what: &str) -> Result<&'a T> {
    // SAFETY: the caller vouches for one object.
    unsafe { values(handle, 1, what) }.map(|own| &own[0])
}

/// The same for this thread alone.
pub(crate) unsafe fn owned<'a, T>(handle: *mut T, what: &str) -> Result<&'a mut T> {
    // SAFETY: the caller vouches for one object that no other thread uses.
    unsafe { room(handle, 1, what) }.map(|own| &mut own[0])
}

/// Writes the handle of what is made, or else null.
pub(crate) unsafe fn hand_out<T>(out: *mut *mut T, make: impl FnOnce() -> Result<T>) -> i32 {
    guarded(|| {
        check(out, "the new handle")?;
        // SAFETY: it is aligned and not null, and the caller vouches for room for one pointer.
        let write = |handle: *mut T| unsafe { out.write(handle) };
        write(std::ptr::null_mut());
        make().map(|made| write(Box::into_raw(Box::new(made))))
    })
}

/// Ends an object, unless its handle is null.
pub(crate) unsafe fn free<T>(handle: *mut T) {
    if !handle.is_null() {
        // SAFETY: the caller vouches that the handle comes from `hand_out`, and is freed only once.
        let object = unsafe { Box::from_raw(handle) };
        guarded(|| {
            drop(object);
            Ok(())
        });
    }
}

/// The size that a struct claims.
unsafe fn size<T: Growing>(pointer: *const T) -> Result<usize> {
    check(pointer, T::NAME)?;
    // SAFETY: it is aligned and not null, and every version of the struct starts with its size.
    let size = unsafe { pointer.cast::<usize>().read() };
    match (T::FIRST_SIZE..=MOST_BYTES).contains(&size) && size.is_multiple_of(align_of::<T>()) {
        true => Ok(size),
        false => Err(Error(
            QCHEST_ERROR_SIZE,
            format!("the size of a {0} is {size}; set it to sizeof({0})", T::NAME),
        )),
    }
}

/// The struct with this `index` in an array. What an older caller lacks is zero, and what a newer one has more must be zero.
pub(crate) unsafe fn read<T: Growing>(first: *const T, index: usize) -> Result<T> {
    // SAFETY: the caller vouches for so many structs, each of the first one's size. Any bits are a `T`, and so are zeros.
    unsafe {
        let each = size(first)?;
        let pointer = first.byte_add(index * each);
        let (bytes, known) = (pointer.cast::<u8>(), each.min(size_of::<T>()));
        if size(pointer)? != each || (known..each).any(|at| bytes.add(at).read() != 0) {
            let reason = format!(
                "a {} has another size than its neighbours, or uses fields of a later release than {}",
                T::NAME,
                env!("CARGO_PKG_VERSION")
            );
            return Err(Error(QCHEST_ERROR_SIZE, reason));
        }
        let mut own = std::mem::MaybeUninit::<T>::zeroed();
        bytes.copy_to_nonoverlapping(own.as_mut_ptr().cast(), known);
        Ok(own.assume_init())
    }
}

/// Writes as much of a struct as the caller's has room for, but for its size.
pub(crate) unsafe fn write<T: Growing>(pointer: *mut T, value: T) -> Result<()> {
    const SKIPPED: usize = size_of::<usize>();
    // SAFETY: the caller vouches for as many bytes as the struct's size says, and no more are copied than either has.
    unsafe {
        let count = size(pointer)?.min(size_of::<T>()) - SKIPPED;
        (&raw const value)
            .cast::<u8>()
            .add(SKIPPED)
            .copy_to_nonoverlapping(pointer.cast::<u8>().add(SKIPPED), count);
    }
    Ok(())
}
