//! How a function becomes an export.

/// Exports the function that has `#[apply(export)]`, as `emulated_NAME`.
///
/// A [`Status`](crate::error::Status) goes through `answer` of the library's module, which
/// turns it into that library's own result. The arguments must be the first ones of the
/// declaration in C, which may have more.
///
/// | Attribute below it | Exports |
/// |---|---|
/// | `#[names(a, b)]` | `a` and `b`, in place of its own name |
/// | `#[names(a = X, b = Y)]` | The same, with that value as the first argument |
/// | `#[per_thread]` | Also `NAME_per_thread`. The first argument says which was called. |
///
/// A name that ends in `_cu12` or `_cu13` serves only that version of CUDA.
macro_rules! export {
    (
        $(#[doc = $doc:literal])* #[per_thread] $(#[names($($alias:ident),*)])?
        $vis:vis fn $name:ident($first:ident: bool, $($rest:tt)*) -> Status $body:block
    ) => {
        $(#[doc = $doc])* $vis fn $name($first: bool, $($rest)*) -> Status $body
        export!(@both $name [$($($alias)*)?] ($($rest)*));
    };
    (
        $(#[doc = $doc:literal])* #[names($($alias:ident = $value:expr),* $(,)?)]
        $vis:vis fn $name:ident($first:ident: $type:ty, $($rest:tt)*) -> Status $body:block
    ) => {
        $(#[doc = $doc])* $vis fn $name($first: $type, $($rest)*) -> Status $body
        export!(@each $name [$($alias [$value])*] ($($rest)*));
    };
    (
        $(#[doc = $doc:literal])* #[names($($alias:ident),* $(,)?)]
        $vis:vis fn $name:ident $parameters:tt -> Status $body:block
    ) => {
        $(#[doc = $doc])* $vis fn $name $parameters -> Status $body
        export!(@each $name [$($alias [])*] $parameters);
    };
    ($(#[doc = $doc:literal])* $vis:vis fn $name:ident $parameters:tt -> Status $body:block) => {
        $(#[doc = $doc])* $vis fn $name $parameters -> Status $body
        export!(@each $name [$name []] $parameters);
    };
    ($(#[doc = $doc:literal])* fn $name:ident $parameters:tt $(-> $result:ty)? $body:block) => {
        $(#[doc = $doc])*
        #[allow(unsafe_code)]
        #[unsafe(export_name = concat!("emulated_", stringify!($name)))]
        extern "C" fn $name $parameters $(-> $result)? $body
    };

    (@both $name:ident [] $parameters:tt) => { export!(@both $name [$name] $parameters); };
    (@both $name:ident [$($alias:ident)+] $parameters:tt) => {$(
        export!(@one $name $alias "" [false] $parameters);
        export!(@one $name $alias "_per_thread" [true] $parameters);
    )+};
    (@each $name:ident [$($alias:ident $value:tt)*] $parameters:tt) => {
        $(export!(@one $name $alias "" $value $parameters);)*
    };
    (
        @one $name:ident $alias:ident $suffix:literal [$($value:expr)?]
        ($($argument:ident: $type:ty),* $(,)?)
    ) => {
        const _: () = {
            #[allow(unsafe_code)]
            #[unsafe(export_name = concat!("emulated_", stringify!($alias), $suffix))]
            extern "C" fn export($($argument: $type),*) -> u32 {
                super::answer(stringify!($alias), self::$name($($value,)? $($argument),*))
            }
        };
    };
}
